"""Planes for the disc x² + y² <= r², against the disc itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from orchestrator.deciding.pieces import LimitsDecider
from orchestrator.labelling.simulation import label_directly
from orchestrator.methods.emulator.fitting import Fitted
from orchestrator.methods.emulator.planes import (
    Design,
    Effort,
    coarse_planes,
    cut_planes,
    fine_planes,
)
from orchestrator.methods.emulator.residuals import Residuals
from orchestrator.methods.emulator.training_set import SOURCE, TrainingSet
from orchestrator.methods.emulator.validation import riskiest
from orchestrator.methods.emulator.worst_case import CallSpace
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from tests.methods.test_emulator import RADII, write

DISC = "def simulate(x, y, radius):\n    return {'reach': x * x + y * y - radius**2, 'side': x}"
DESIGN = Design(pieces=1, tolerance=1e-3, price_weight=0.5)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("disc"), np.random.default_rng(0)
    accept = "reach <= 0 and side >= 0.1"
    study = load_study(write(folder, DISC, accept=accept, maximise="x + 4 * y"))
    task = check(study)
    points = rng.uniform(task.ranges.low, task.ranges.high, (40, 3))
    rows = label_directly(task.simulator, pd.DataFrame(points, columns=task.ranges.names))
    known = TrainingSet(rows.assign(**{SOURCE: "decision"}), len(rows))
    space = CallSpace.of(task, 0, 0.01)
    emulator = known.emulator(task, space.inputs, rng)
    cases = space.worst_cases(emulator, known.starts(task), rng)
    residuals = Residuals.of(emulator, {})
    return Fitted.of(task, study.solve, space, cases, residuals, 0.01, known.starts(task), 0)


def test_a_piece_that_never_wins_still_keeps_the_limit(fitted):
    """The optimum has x below 0.25, and its tangents reach far outside the disc at x = 0.5."""
    coarse = coarse_planes(fitted, DESIGN).limits
    (whole,), is_x = coarse.pieces, np.array(coarse.inputs.names) == "x"
    left = replace(whole, high=np.where(is_x, 0, whole.high))
    right = replace(whole, low=np.where(is_x, 0, whole.low))
    limits = fine_planes(fitted, DESIGN, replace(coarse, pieces=(left, right))).limits

    alone = replace(limits, pieces=limits.pieces[1:])
    made = LimitsDecider(fitted.task.problem(), alone, 1.0, fitted.solve).decide(RADII)
    assert made["x"].to_numpy() == pytest.approx(0.5)
    assert (np.hypot(made["x"], made["y"]) / RADII["radius"]).between(0.97, 1).all()


def test_a_margin_that_makes_an_idle_limit_bind_is_priced(fitted):
    """Every optimum has x above 0.14, until doubt about the side calls for a wide margin."""
    coarse = coarse_planes(fitted, DESIGN)
    is_side = np.array([q.column == "side" for q in coarse.limits.quantities])
    assert not coarse.binding[is_side].any()
    multiples = np.where(is_side, 0.2 / fitted.residuals.usual_spreads, fitted.residuals.multiples)
    unsure = replace(fitted, residuals=replace(fitted.residuals, multiples=multiples))
    found = cut_planes(unsure, DESIGN, coarse.limits, Effort(passes=0, instances=40))

    made = LimitsDecider(fitted.task.problem(), found.limits, 1.0, fitted.solve).decide(RADII)
    assert (made["x"] > 0.22).all()
    assert found.binding[is_side] > 0.9 and found.prices[is_side] > 0


def test_validation_goes_to_the_optima_where_the_margins_leave_no_decision(fitted):
    coarse = coarse_planes(fitted, DESIGN).limits
    points = riskiest(
        fitted, replace(coarse, margins=coarse.margins + 99), 5, np.random.default_rng(0)
    )
    ranges = fitted.task.ranges
    tried = pd.DataFrame(ranges.centre + ranges.radius * points[:, :3], columns=ranges.names)
    assert len(tried) == 5
    assert np.hypot(tried["x"], tried["y"]).to_numpy() == pytest.approx(tried["radius"], rel=0.02)
