import os
import signal

import pytest

# Two test processes share the cores, and neither may use the developer's own tracking server.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(name, "1")
for name in ("MLFLOW_TRACKING_URI", "ORCHESTRATOR_HOME", "RAY_ADDRESS"):
    os.environ.pop(name, None)
# For tests that import MLflow themselves.
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")
# A shell's background job ignores Ctrl-C, and would pass that on to every process that tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _without_a_pool_of_highs():
    """Plain HiGHS fails if an earlier test left this thread a pool of another size."""
    import highspy  # not before the numbers of threads are set above

    highspy.Highs.resetGlobalScheduler(True)


@pytest.fixture(scope="session")
def quick_study():
    """Overrides that make `n1-case39` take seconds."""
    return {
        "engine.kind": "inline",
        "data.samples": 1500,
        "learn.trials": 2,
        "learn.folds": 2,
        "refine.rounds": 3,
        "refine.instances": 200,
        "margin.trials": 4,
        "margin.instances": 200,
        "certify.instances": 400,
        "certify.max_failure_rate": 0.05,
    }
