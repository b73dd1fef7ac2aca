import pytest

from orchestrator.simulators.process import KEEPER


@pytest.fixture(autouse=True)
def no_process_left():
    yield
    KEEPER.release()
