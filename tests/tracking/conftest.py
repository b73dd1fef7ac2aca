import pytest


@pytest.fixture(autouse=True)
def _no_inherited_store(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


@pytest.fixture
def no_sender(monkeypatch):
    """The sender dies at once, which leaves the whole journal to ``sync``."""
    monkeypatch.setattr("sys.executable", "false")
