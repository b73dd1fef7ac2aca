"""Planes for the disc x² + y² <= r², against the disc itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from orchestrator.deciding.pieces import LimitsDecider
from orchestrator.labelling.simulation import label_directly
from orchestrator.settings.loading import load_study
from orchestrator.strategies.measuring.distilling import Design, Still
from orchestrator.strategies.measuring.knowledge import SOURCE, Knowledge
from orchestrator.strategies.measuring.margins import Errors
from orchestrator.study.loop import check
from tests.study.test_measuring import RADII, write

DISC = "def simulate(x, y, radius):\n    return {'reach': x * x + y * y - radius**2, 'side': x}"
DESIGN = Design(pieces=1, tolerance=1e-3, thrift=0.5)


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("disc"), np.random.default_rng(0)
    accept = "reach <= 0 and side >= 0.1"
    study = load_study(write(folder, DISC, accept=accept, maximise="x + 4 * y"))
    task = check(study)
    points = rng.uniform(task.ranges.low, task.ranges.high, (40, 3))
    rows = label_directly(task.simulator, pd.DataFrame(points, columns=task.ranges.names))
    known = Knowledge(rows.assign(**{SOURCE: "decision"}), len(rows))
    emulator = known.emulator(task, rng)
    errors = Errors.of(emulator, {})
    return Still.of(task, study.solve, emulator, errors, 0.01, known.known(task), 0)


def test_a_piece_that_never_wins_still_keeps_the_limit(still):
    """The optimum has x below 0.25, and its tangents reach far outside the disc at x = 0.5."""
    draft = still.draft(DESIGN).limits
    (whole,), is_x = draft.pieces, np.array(draft.inputs.names) == "x"
    left = replace(whole, high=np.where(is_x, 0, whole.high))
    right = replace(whole, low=np.where(is_x, 0, whole.low))
    limits = still.finish(DESIGN, replace(draft, pieces=(left, right))).limits

    alone = replace(limits, pieces=limits.pieces[1:])
    made = LimitsDecider(still.task.problem(), alone, 1.0, still.solve).decide(RADII)
    assert made["x"].to_numpy() == pytest.approx(0.5)
    assert (np.hypot(made["x"], made["y"]) / RADII["radius"]).between(0.97, 1).all()


def test_a_margin_that_makes_an_idle_limit_bind_is_priced(still):
    """Every optimum has x above 0.14, until doubt about the side calls for a wide margin."""
    draft = still.draft(DESIGN)
    is_side = np.array([q.column == "side" for q in draft.limits.quantities])
    assert not draft.binding[is_side].any()
    multiples = np.where(is_side, 0.2 / still.errors.usual_spreads, still.errors.multiples)
    doubting = replace(still, errors=replace(still.errors, multiples=multiples))
    found = doubting._distil(DESIGN, draft.limits, passes=0, count=40)

    made = LimitsDecider(still.task.problem(), found.limits, 1.0, still.solve).decide(RADII)
    assert (made["x"] > 0.22).all()
    assert found.binding[is_side] > 0.9 and found.prices[is_side] > 0


def test_the_trial_goes_to_the_optima_where_the_margins_leave_no_decision(still):
    draft = still.draft(DESIGN).limits
    points = still.riskiest(replace(draft, margins=draft.margins + 99), 5, np.random.default_rng(0))
    ranges = still.task.ranges
    tried = pd.DataFrame(ranges.centre + ranges.radius * points[:, :3], columns=ranges.names)
    assert len(tried) == 5
    assert np.hypot(tried["x"], tried["y"]).to_numpy() == pytest.approx(tried["radius"], rel=0.02)
