"""A head without workers, behind a proxy that must see nothing, and a node that joins it."""

import http.server
import os
import threading
from contextlib import closing

import pandas as pd
import psutil
import pytest

from orchestrator import InputError, RunError
from orchestrator.data.proxies import proxy_exceptions
from orchestrator.labelling.labeller import Labeller
from orchestrator.runtime import quiet
from orchestrator.runtime.addresses import free_port
from orchestrator.runtime.jobs import Jobs
from orchestrator.runtime.nodes import NodePlan, starting
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Silent
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from orchestrator.tracking.store import Store
from tests.custom.studies import study
from tests.runtime.processes import ray_folder, until


@pytest.fixture
def server(monkeypatch):
    """Set as the proxy, which is asked for whole addresses, and also reached directly, by paths."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(400)

        do_POST = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=[0.01], daemon=True).start()
        for name in ("http_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{listening.server_port}")
        monkeypatch.setenv("no_proxy", "")
        monkeypatch.setenv("NO_PROXY", "own.example")
        yield listening.server_port, asked
        listening.shutdown()


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
@pytest.mark.parametrize("service", ["jobs", "mlflow"])
def test_no_request_for_loopback_goes_to_a_proxy(server, tmp_path, host, service):
    port, asked = server
    url = f"http://{host}:{port}"
    with (
        pytest.raises(RunError),
        Store(tmp_path, url).client() if service == "mlflow" else Jobs(url),
    ):
        pass
    assert asked and all(path.startswith("/api/") for path in asked)
    assert os.environ["no_proxy"].startswith("own.example,")


def test_the_users_own_proxy_settings_stay(monkeypatch):
    monkeypatch.setattr(os, "environ", {"https_proxy": "http://127.0.0.1:1", "no_proxy": "*"})
    assert proxy_exceptions()["no_proxy"] == "*"
    del os.environ["https_proxy"]
    assert proxy_exceptions() == {}


def waiting_calls():
    """As an autoscaler reads them."""
    import ray
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    state = get_cluster_resource_state(ray._private.worker.global_worker.gcs_client)
    requests = state.pending_resource_requests
    return sum(one.count for one in requests if "dongle" in one.request.resources_bundle)


def test_a_run_asks_for_what_it_could_use_and_takes_the_node_that_joins(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "of this test")
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    source = "import os\nsimulate = lambda x, y: x * len(os.environ['GRID_DB'])"
    path = study(tmp_path, source, {"resources": {"dongle": 1}, "secrets": ["GRID_DB"]})
    points = pd.DataFrame({"x": range(20), "y": 0.0})
    with starting(NodePlan(0, jobs_port=free_port("127.0.0.1", 0)), quiet.token()) as head:
        address = head.ready()
        folder = ray_folder(psutil.Process().children(recursive=True))
        assert folder.stat().st_mode & 0o077 == 0 and list(folder.glob("*/session_latest"))
        loaded = load_study(
            path, {"engine.address": address, "engine.max_concurrent_simulations": 12}
        )
        with open_engine(loaded.engine) as engine:
            assert engine.size == 1
            from ray.experimental.internal_kv import _internal_kv_put

            from orchestrator.runtime import capacity

            monkeypatch.setattr(capacity, "_JOIN_S", 0.2)
            with open_engine(loaded.engine) as fixed, pytest.raises(InputError, match="psse: 1"):
                calls = fixed.calls(max, 0, {"psse": 1})
                calls.start(1)
                until(lambda: calls.finished(0.1))
            _internal_kv_put(capacity.AUTOSCALER_KEY, b"this test")
            simulator = check(loaded).simulator
            with closing(Labeller(loaded, simulator, engine, tmp_path, Silent())) as labeller:
                labeller.ahead(points)
                until(lambda: waiting_calls() == 12)
                assert "dongle: 1). Waiting for one to join, for up to 1,800 s" in caplog.text
                node = NodePlan(1, join=address, resources={"dongle": 1})
                with starting(node, {**quiet.token(), "GRID_DB": "abc"}) as joining:
                    joining.ready()
                    assert labeller.label(points)["total"].tolist() == list(range(0, 60, 3))
                    until(lambda: waiting_calls() == 0)
