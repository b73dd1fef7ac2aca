"""A Ray whose memory monitor finds that anything is too much."""

import time

import pytest

from orchestrator import RunError
from orchestrator.labelling.labeller import Labeller
from orchestrator.runtime.engine import Course
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Silent
from orchestrator.sections import EngineSettings, Study
from tests.runtime.processes import HANG_S, slow
from tests.toys import Halving, Region, cube

pytestmark = slow


@pytest.fixture(scope="module")
def engine():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_memory_usage_threshold", "0.001")
        with open_engine(EngineSettings(workers=1)) as starved:
            assert starved.size == 1
            yield starved


def test_a_point_that_is_killed_for_memory_gets_the_outcome_error(engine, tmp_path):
    simulator, study = Region(lambda _: time.sleep(HANG_S)), Study(name="a", task={"kind": "toy"})
    label = Labeller(study, simulator, engine, tmp_path, Silent()).label(cube(1)).iloc[0]
    assert label["outcome"] == "error"
    assert label["message"] == "its worker ran out of memory, on each of 3 attempts"


def test_other_work_stops_the_run_after_four_attempts(engine):
    with pytest.raises(RunError, match="failed 4 times: its worker ran out of memory"):
        engine.map(lambda *_: time.sleep(HANG_S), None, [0])


def test_an_actor_is_restarted_and_then_reported(engine):
    class Lasting(Halving):
        def iterate(self, state, workers):
            yield time.sleep(HANG_S)

    with pytest.raises(RunError, match="died 4 times in a row: its worker ran out of memory"):
        engine.drive([Course(Lasting("greedy"), None, print)], print)
