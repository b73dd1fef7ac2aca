"""The option ``--quick``, for the tests and for the doctests of the source alike."""

import pytest

# These start Ray or MLflow in other processes, where the fixture below would not see it.
_WITH_SERVICES = ("tests/cli", "tests/runtime", "tests/service", "tests/tracking")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip what needs Ray or MLflow")


def pytest_ignore_collect(collection_path, config):
    folders = [config.rootpath / folder for folder in _WITH_SERVICES]
    return True if config.getoption("--quick") and collection_path in folders else None


@pytest.fixture(scope="session", autouse=True)
def _without_services(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--quick"):
            for door in ("tracking.start", "tracking.store.Store.client", "runtime.nodes.start"):
                patch.setattr(
                    f"orchestrator.{door}", lambda *_, **__: pytest.skip("needs a service")
                )
        yield
