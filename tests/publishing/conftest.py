import highspy
import pytest


@pytest.fixture(autouse=True)
def no_pool_is_left_behind():
    """A plain run of HiGHS sizes its pool, and a later test that asks for one thread would fail."""
    yield
    highspy.Highs.resetGlobalScheduler(True)
