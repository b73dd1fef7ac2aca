# From the repository's root:  docker build -f deploy/Dockerfile -t grid-orchestrator:0.1.0 .
FROM python:3.11-slim-bookworm

# KubeRay's health probes call wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY configs configs
COPY orchestrator orchestrator
COPY tasks tasks
# The constraints pin the versions. Add your simulator's packages here.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt ".[postgres]" "mlflow[auth]"

# A head that KubeRay starts asks cloud metadata addresses unless its HOME has this file.
RUN useradd --uid 10001 --create-home orchestrator \
    && echo '{}' >/home/orchestrator/ray_bootstrap_config.yaml \
    && install -d -o orchestrator -g orchestrator /data
COPY deploy/mlflow-auth.ini /etc/mlflow-auth.ini

ENV ORCHESTRATOR_HOME=/data \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=disabled \
    RAY_ENABLE_UV_RUN_RUNTIME_ENV=0 \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI="" \
    MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false \
    MLFLOW_ENABLE_AI_GATEWAY=false

USER 10001:10001
WORKDIR /data
CMD ["orchestrator", "--help"]
