"""Decisions and boxes by a network, against optima that are known in closed form."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.lvdc.model.descent import Descent
from orchestrator_tasks.lvdc.model.surplus import LearnedSurplus
from orchestrator_tasks.lvdc.model.swelling import swell
from orchestrator_tasks.lvdc.settings import LvdcSettings
from orchestrator_tasks.lvdc.task import Lvdc

import orchestrator
from orchestrator.estimators import SurplusMLPClassifier
from orchestrator.runtime.asking import answer
from tests.tasks.lvdc.test_simulator import right_poles
from tests.tasks.lvdc.test_study import stable_at_all_loads

QUICK = {
    "engine.kind": "inline",
    "data.samples": 1500,
    "task.learn_surplus": True,
    "task.load_levels": 2,
    "task.reserve_db": 0,
    "task.reserve_deg": 0,
    "task.boxes": {"margin": 0.02, "samples": 100, "refit": False},
    "task.paper": {"work": 0, "milp_trees": 0},
    "learn": {"trials": 0, "params": {"hidden_layer_sizes": [16, 16], "batch_size": 64}},
    "refine.rounds": 0,
    "margin.value": 0.02,
    "certify.instances": 60,
    "certify.max_failure_rate": 0.15,
}


@dataclass
class Plane:
    normal: np.ndarray
    level: float

    def at(self, points):
        return points @ self.normal - self.level

    def slopes(self, points):
        return self.at(points), np.tile(self.normal, (len(points), 1))


class Pocket(Plane):
    """Also passes within 0.08 of (0.3, 0.3, 0.1), which no scan from (0.1, 0.1, 0.1) touches."""

    def at(self, points):
        inside = 0.08 - np.linalg.norm(points - [0.3, 0.3, 0.1], axis=-1)
        return np.maximum(super().at(points), np.where(inside > -0.03, inside, -1))

    def slopes(self, points):
        values = self.at(points)
        return values, (self.at(points[:, None] + 1e-7 * np.eye(3)) - values[:, None]) / 1e-7


PLANE, START, ALL = Plane(np.array([3.0, -2.0, 1.0]), 1.6), np.full((1, 3), 0.5), np.ones(3)


@pytest.mark.parametrize(("norm", "dual"), [(1, 3), (2, 14**0.5), ("inf", 6), ("changes", 0.6)])
def test_the_distance_to_a_plane_is_its_lack_over_the_dual_norm(norm, dual):
    descent = Descent(PLANE, norm, ALL, ALL > 0)
    found = descent.nearest(START)
    assert PLANE.at(found) >= 0
    assert descent.cost(found - START) == pytest.approx(0.6 / dual, rel=0.01)


def test_a_dear_or_a_kept_parameter_gives_way_to_the_next():
    for weights, free in (([2, 1, 1], [True] * 3), ([1, 1, 1], [False, True, True])):
        found = Descent(PLANE, 1, np.array(weights, float), np.array(free)).nearest(START)
        assert found[0, 0] == 0.5 and found[0] == pytest.approx([0.5, 0.2, 0.5], abs=2e-3)
    assert np.isnan(Descent(PLANE, 1, ALL, np.arange(3) == 2).nearest(START)).all()


def test_a_hard_start_hops_to_a_pocket_that_needs_two_changes():
    start = np.full((1, 3), 0.1)
    found = Descent(Pocket(np.array([0, 0, 0.1]), 0.09), 1, ALL, ALL > 0).nearest(start)
    assert np.abs(found - start).sum() == pytest.approx(0.4 - 0.08 * 2**0.5, rel=0.03)


def test_a_design_goes_further_only_where_the_surplus_rises():
    found = START + np.array([[0.2, 0, 0], [0, 0.2, 0], [0, 0, 0], [np.nan] * 3])
    further = Descent(PLANE, 1, ALL, ALL > 0).beyond(START, found, 0.01)
    np.testing.assert_allclose(further, found + np.outer([0.01, 0, 0, 0], [1, 0, 0]))


@pytest.mark.parametrize(("cube", "sides"), [(True, [0.3, 0.3]), (False, [0.45, 0.225])])
def test_a_box_swells_into_the_corner_under_a_plane(cube, sides):
    below = Plane(np.array([-1.0, -2.0]), -0.9)
    lower, upper = swell(below, 2, cube, 0.0, np.random.default_rng(0))
    assert np.prod(upper - lower) == pytest.approx(np.prod(sides), rel=0.05)
    assert below.at(upper) > -0.02
    assert swell(Plane(np.ones(2), 3), 2, cube, 0.0, np.random.default_rng(0)) is None


def test_the_surplus_and_its_slopes_are_those_of_the_networks():
    rng, low, high = np.random.default_rng(0), np.array([1.0, -5]), np.array([9.0, 5])
    shares = rng.random((50, 2))
    x = low + shares * (high - low)
    model = SurplusMLPClassifier((6, 4), epochs=3, members=3, random_state=0).fit(x, x[:, 1] > 0)
    values, slopes = LearnedSurplus.of(model.surrogate_, (low, high), 0.1).slopes(shares)
    np.testing.assert_allclose(values, model.decision_function(x) - 0.1, atol=1e-12)
    ahead = [model.decision_function(x + 1e-7 * step) - 0.1 for step in np.diag(high - low)]
    np.testing.assert_allclose(slopes.T, (ahead - values) / 1e-7, atol=1e-5)


@pytest.mark.parametrize("learn_surplus", [False, True])
def test_a_design_that_keeps_both_margins_is_not_verified_with_a_growing_mode(learn_surplus):
    task = Lvdc(LvdcSettings(sampling="log", load_levels=2, learn_surplus=learn_surplus))
    designs = task.instances(200, np.random.default_rng(0))
    points = task.designs.points(designs[stable_at_all_loads(task, designs)].to_numpy())
    checked = answer(task.verify(points), lambda rows: rows.join(task.simulator.simulate(rows)))
    growing = np.array([right_poles(row) > 0 for _, row in checked.iterrows()])
    assert checked["stable"].all() and 0 < growing.sum() < len(growing)
    assert checked["verified"].tolist() == (~growing).tolist()


def test_a_study_by_networks_certifies_what_the_simulator_confirms(tmp_path):
    summary = orchestrator.run("lvdc-2d", overrides=QUICK, home=tmp_path)
    policy = orchestrator.load_policy(summary.output)
    decisions = pd.read_parquet(f"{summary.output}/decisions.parquet")
    assert summary.met and summary.results["cube"]["half_side"] > 0.25
    assert decisions["verified"].tolist() == stable_at_all_loads(policy.task, decisions).tolist()
    assert policy.constraint.predict(decisions).all()
    assert set(decisions["status"][decisions["cost"] > 0]) == {"feasible"}
