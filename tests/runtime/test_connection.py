from orchestrator.runtime import quiet
from orchestrator.runtime.opening import open_engine
from orchestrator.sections import EngineSettings


def test_a_process_that_has_used_another_clusters_token_can_start_its_own_ray(monkeypatch):
    quiet.prepare_driver(loopback=True)
    from ray._raylet import AuthenticationTokenLoader

    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", "of another cluster")
    tokens = AuthenticationTokenLoader.instance()
    tokens.reset_cache()
    assert tokens.get_raw_token() == "of another cluster"
    monkeypatch.delenv("RAY_AUTH_TOKEN")
    with open_engine(EngineSettings(workers=1)) as engine:
        assert engine.map(lambda shared, item: shared + item, 1, [2]) == [3]
