"""Decisions do not depend on the units of a problem, nor on how thin its best leaf is."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from orchestrator.learning.constraint import Cuts, LearnedConstraint
from orchestrator.learning.training import Recipe
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.scaling import Scaling, scale_inputs
from orchestrator.task import Features, Problem, Target, problem_decider
from tests.custom.studies import task_of
from tests.toys import cube

FEATURES = Features.identity(["x", "y", "z"])
METHODS = [("tree", "leaf_search"), ("tree", "hull"), ("forest", None), ("linear", None)]


def decisions_in(unit, plain, formulation):
    """``plain`` was learned in the unit cube."""
    cuts = Cuts(plain.cuts.normals / unit, plain.cuts.limits)
    surrogate = scale_inputs(plain.surrogate, Scaling(divisor=unit))
    constraint = LearnedConstraint(
        FEATURES, plain.target, surrogate, plain.low * unit, plain.high * unit, cuts, 0.1
    )
    m = pyo.ConcreteModel()
    m.v = pyo.Var(list("xyz"), bounds=(0, unit))
    m.demand = pyo.Constraint(expr=m.v["x"] + m.v["y"] >= m.v["z"])
    m.cost = pyo.Objective(expr=-2 * m.v["x"] - m.v["y"])
    problem = Problem(m, dict(m.v.items()), {"z": m.v["z"]})
    decider = problem_decider(problem, constraint, 0.0, SolveSettings(formulation=formulation))
    decisions = decider.decide(pd.DataFrame({"z": unit * np.array([0.1, 0.5, 0.9])}))
    assert list(decisions["status"]) == ["optimal"] * 3
    assert constraint.predict(decisions).all()
    return decisions[["x", "y", "cost"]] / unit


@pytest.mark.parametrize(("model", "formulation"), METHODS)
def test_units_from_1e_minus_12_to_1e12_change_no_decision(model, formulation):
    rows = cube(400)
    rows["ok"] = rows.x + 0.3 * rows.z < 0.8
    params = {"n_estimators": 3, "max_depth": 3} if model == "forest" else {}
    cuts = Cuts(np.array([[0.5, 0.5, 0.0]]), np.array([0.6]))
    plain = Recipe(FEATURES, Target("ok"), model, params, 0).fit(rows, cuts)
    expected = decisions_in(1.0, plain, formulation)
    np.testing.assert_allclose(expected.x + expected.y, 1.2, atol=1e-4)
    for unit in (1e-12, 1e-7, 1e4, 2e9, 1e12):
        np.testing.assert_allclose(decisions_in(unit, plain, formulation), expected, atol=1e-6)


@pytest.mark.parametrize("formulation", [None, "hull"])
def test_a_custom_study_in_watts_keeps_its_cuts_and_constraints(tmp_path, formulation):
    task = task_of(
        tmp_path,
        accept="total <= 2.5e9",
        decisions={"x": [0, 2e9], "y": [0, 2e9]},
        maximise="2 * x + y",
        constraints=["1e-9 * x <= 1.5"],
    )
    rows = pd.DataFrame(np.random.default_rng(0).uniform(0, 2e9, (50, 2)), columns=["x", "y"])
    cuts = Cuts(np.array([[1, 1]]) / 4e9, np.array([2.5 / 4]))
    constraint = Recipe(task.features, Target("ok"), "tree", {}, 0).fit(rows.assign(ok=True), cuts)
    decider = task.decider(constraint, 0.0, SolveSettings(formulation=formulation))
    x, y = decider.decide(pd.DataFrame(index=range(1))).loc[0, ["x", "y"]]
    assert (x, y) == pytest.approx((1.5e9, 1e9), rel=1e-4)
    assert x + y <= 2.5e9


@pytest.mark.parametrize("formulation", ["leaf_search", "leaf_lps", "hull", "big_m", "path"])
def test_a_leaf_thinner_than_the_solvers_tolerance_is_hit(formulation):
    rows = pd.DataFrame({"x": np.tile([1e-3, 2e-3, 3e-3], 2), "y": 0.0, "z": np.repeat([0, 1], 3)})
    rows["ok"] = rows.x == 2e-3
    constraint = Recipe(FEATURES, Target("ok"), "tree", {}, 0).fit(rows)
    constraint = LearnedConstraint(**{**vars(constraint), "high": np.array([1e9, 1, 1])})
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0, 1e9)), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x + m.y)
    problem = Problem(m, {"x": m.x, "y": m.y, "z": m.z}, {"z": m.z})
    decider = problem_decider(problem, constraint, 0.0, SolveSettings(formulation=formulation))
    decisions = decider.decide(pd.DataFrame({"z": [0.0, 1.0]}))
    assert list(decisions["status"]) == ["optimal"] * 2
    assert constraint.predict(decisions).all()
