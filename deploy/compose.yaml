# A Ray head and workers, MLflow on PostgreSQL, and a served policy. See docs/operations.md.
name: grid-orchestrator

x-service: &service
  image: grid-orchestrator:0.1.0
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  head:
    <<: *service
    command: [orchestrator, cluster, --host, head, --node-port, "6379", --workers, "1"]
    environment:
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a long random text}
      MLFLOW_TRACKING_URI: http://mlflow:5000
      MLFLOW_TRACKING_USERNAME: admin
      MLFLOW_TRACKING_PASSWORD: ${MLFLOW_TRACKING_PASSWORD:?set it to a long random text}
    ports: ["127.0.0.1:8265:8265"]
    volumes: ["home:/data"]
    shm_size: 2gb
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, test, -f, /data/cluster/head.json]
      interval: 5s
      start_period: 120s
    depends_on:
      mlflow: {condition: service_healthy}

  worker:
    <<: *service
    command: [orchestrator, cluster, --join, "head:6379", --workers, "${WORKERS:-2}"]
    environment:
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a long random text}
    shm_size: 2gb
    deploy: {replicas: 2}
    depends_on:
      head: {condition: service_healthy}

  mlflow:
    <<: *service
    command:
      - mlflow
      - server
      - --app-name=basic-auth
      - --host=0.0.0.0
      - --port=5000
      - --workers=1
      - --backend-store-uri=postgresql+psycopg2://mlflow@postgres/mlflow
      - --artifacts-destination=/data/artifacts
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a long random text}
      MLFLOW_AUTH_CONFIG_PATH: /etc/mlflow-auth.ini
      MLFLOW_AUTH_ADMIN_PASSWORD: ${MLFLOW_TRACKING_PASSWORD:?set it to a long random text}
      MLFLOW_FLASK_SERVER_SECRET_KEY: ${MLFLOW_SECRET_KEY:?set it to a long random text}
      MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,127.0.0.1:*,localhost:*
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["mlflow:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:5000/health"]
      interval: 5s
      start_period: 120s
    depends_on:
      postgres: {condition: service_healthy}

  # Once there is a champion: POLICY=NAME@champion docker compose --profile serve up --detach
  policy:
    <<: *service
    profiles: [serve]
    command:
      - mlflow
      - models
      - serve
      - --model-uri=models:/${POLICY:-n1-case39@champion}
      - --env-manager=local
      - --host=0.0.0.0
      - --port=5001
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
      MLFLOW_TRACKING_USERNAME: admin
      MLFLOW_TRACKING_PASSWORD: ${MLFLOW_TRACKING_PASSWORD:?set it to a long random text}
    ports: ["127.0.0.1:5001:5001"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:5001/ping"]
      interval: 5s
      start_period: 120s
    depends_on:
      mlflow: {condition: service_healthy}

  postgres:
    <<: *service
    image: postgres:17
    pull_policy: missing
    user: postgres
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a long random text}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, mlflow]
      interval: 5s
      start_period: 60s

volumes:
  home: {}
  mlflow: {}
  postgres: {}
