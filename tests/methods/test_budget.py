"""How many workers a budget fills, against a queue whose calls have uneven lengths."""

import heapq
import re

import numpy as np
import pandas as pd
import pytest

from orchestrator.methods.emulator.acquisition import Rounds
from orchestrator.methods.emulator.budget import Budget
from orchestrator.methods.emulator.training_set import SOURCE, TrainingSet
from orchestrator.methods.emulator.worst_case import CallSpace
from orchestrator.runtime.asking import answer
from orchestrator.runtime.engine import InlineEngine
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from orchestrator.study.outlook import outlook
from tests.methods.test_emulator import write


def busy_share(budget, workers, rng):
    """Up to the start of the last call. Each fit waits for all but the latest ``lag`` points."""
    free, ends, busy, now, count = [0.0] * workers, [], 0.0, 0.0, budget.design
    while count:
        for seconds in np.minimum(1, 0.05 / rng.random(count)):
            start = max(heapq.heappop(free), now)
            heapq.heappush(free, start + seconds)
            ends.append(start + seconds)
            busy += seconds
        now = max(now, *ends[: len(ends) - budget.lag(len(ends))])
        count = min(budget.round(len(ends)), budget.total - len(ends))
    return (busy - sum(max(end - start, 0) for end in free)) / (workers * start)


def said(folder, budget, engine, **task):
    study = load_study(write(folder, budget=budget, **task), {"engine": engine})
    return " ".join(outlook(study, check(study)))


@pytest.mark.parametrize(("simulations", "workers"), [(200, 8), (200, 4), (2000, 32)])
def test_the_rounds_overlap_enough_for_uneven_calls(tmp_path, simulations, workers):
    study, rng = load_study(write(tmp_path, budget=simulations)), np.random.default_rng(0)
    budget = Budget.of(study, check(study))
    assert budget.fills >= workers
    assert np.mean([busy_share(budget, workers, rng) for _ in range(10)]) > 0.85
    assert np.mean([busy_share(budget, 4 * budget.fills, rng) for _ in range(10)]) < 0.6


def test_check_names_the_budget_that_fills_the_workers(tmp_path):
    text = said(tmp_path, 200, {"workers": 32})
    assert "about 8 of 32 workers" in text and "budget.round" in text
    enough = int(re.search(r"budget\.simulations: (\d+)", text)[1])
    assert "busy" not in said(tmp_path, enough, {"workers": 32})
    assert "busy" in said(tmp_path, enough - 100, {"workers": 32})
    assert "about 8 workers" in said(tmp_path, 200, {"address": "127.0.0.1:6379"})


@pytest.mark.parametrize(
    ("engine", "needs"),
    [
        ({"workers": 32, "max_concurrent_simulations": 4}, {}),
        ({"workers": 32, "resources": {"psse": 8}}, {"psse": 1}),
        ({"workers": 32}, {"cores": 4, "memory_gb": 1}),
        ({"workers": 32, "kind": "inline"}, {}),
    ],
)
def test_check_counts_only_the_calls_that_can_run_at_once(tmp_path, engine, needs):
    simulator = {"function": "sim.py:simulate", "resources": needs}
    assert "busy" not in said(tmp_path, 200, engine, simulator=simulator)


@pytest.mark.parametrize(("floor", "pending"), [(-np.inf, 32), (1.0, 0)])
def test_rounds_do_not_overlap_on_a_small_budget_if_the_limit_is_a_plateau(
    tmp_path, floor, pending
):
    def label(points):
        reach = (points["x"] ** 2 + points["y"] ** 2) / points["radius"] ** 2
        return points.assign(reach=np.maximum(reach, floor), outcome="ok")

    study = load_study(write(tmp_path, budget=200, accept="reach <= 1", maximise="x + y"))
    task, rng = check(study), np.random.default_rng(0)
    points = pd.DataFrame(rng.uniform([0, 0, 0.6], [1, 1, 0.9], (100, 3)))
    points = points.set_axis(["x", "y", "radius"], axis=1).assign(**{SOURCE: "design"})
    known = TrainingSet(label(points[:68]), 68, important=("reach <= 1",))
    known = known.awaiting(points[68:], "design")
    rounds = Rounds(task, study, Budget.of(study, task), CallSpace.of(task, 0, 0.01), known)
    assert len(answer(rounds.iterate(known, InlineEngine()), label).state.pending) == pending
