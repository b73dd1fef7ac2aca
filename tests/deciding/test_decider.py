import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from orchestrator import InputError
from orchestrator.learning.constraint import Cuts
from orchestrator.learning.training import Recipe
from orchestrator.sections import SolveSettings
from orchestrator.task import Features, Problem, Target, problem_decider
from tests.toys import cube

MATRIX = np.vstack([np.eye(3), [1, -1, 0.5]])
FEATURES = Features(("x", "y", "z"), ("x", "y", "z", "tilt"), MATRIX, np.array([0, 0, 0, 3.0]))


def learned(seed, model="tree", **params):
    rows = cube(600, seed)
    rows["ok"] = np.sin(7 * rows.x + seed) + np.cos(6 * rows.y - 3 * rows.z) > 0.5
    recipe = Recipe(FEATURES, Target("ok"), model, params or {"max_leaf_nodes": 25}, seed)
    return recipe.fit(rows, Cuts(np.array([[1.0, 1.0, 0.0]]), np.array([1.6])))


def problem(sense=pyo.minimize, domain=pyo.Reals):
    model = pyo.ConcreteModel()
    model.v = pyo.Var(list("xyz"), bounds=(0, 1))
    model.v["x"].domain = domain
    x, y, z = (model.v[name] for name in "xyz")
    model.demand = pyo.Constraint(expr=x + y + 0.1 >= z + 0.3)
    model.cost = pyo.Objective(expr=2 * x + y + 5, sense=sense)
    return Problem(model, {"x": x, "y": y, "z": z}, {"z": z})


def decide(constraint, instances, formulation=None, margin=0.0, **kind):
    solve = SolveSettings(formulation=formulation, gap=0)
    return problem_decider(problem(**kind), constraint, margin, solve).decide(instances)


@pytest.mark.parametrize(
    ("seed", "margin", "sense"),
    [(0, 0, pyo.minimize), (1, 0.03, pyo.minimize), (2, 0.01, pyo.maximize)],
)
def test_all_formulations_agree_and_no_accepted_grid_point_is_better(seed, margin, sense):
    constraint, instances = learned(seed), cube(8, seed)[["z"]]
    search = decide(constraint, instances, "leaf_search", margin, sense=sense)
    for formulation in ("leaf_lps", "big_m", "hull"):
        other = decide(constraint, instances, formulation, margin, sense=sense)
        assert list(other["status"]) == list(search["status"])
        np.testing.assert_allclose(other["cost"], search["cost"], atol=1e-5)
        assert constraint.predict(other.dropna()).all()
    assert constraint.predict(search.dropna()).all()
    free = decide(constraint, instances, sense=sense)
    plane = pd.DataFrame(itertools.product(np.linspace(0, 1, 201), repeat=2), columns=["x", "y"])
    for z, cost in zip(free["z"], free["cost"], strict=True):
        grid = plane.assign(z=z)[plane.x + plane.y >= z + 0.2]
        best = (int(sense) * (2 * grid.x + grid.y + 5))[constraint.predict(grid)].min()
        assert int(sense) * cost <= best + 1e-4


@pytest.mark.parametrize("formulation", ["leaf_search", "big_m"])
def test_an_instance_beyond_the_bounds_is_decided_and_an_impossible_one_is_a_status(formulation):
    constraint = learned(0)
    decisions = decide(constraint, pd.DataFrame({"z": [-0.2, 1.9]}), formulation)
    assert list(decisions["status"]) == ["optimal", "infeasible"]
    assert constraint.predict(decisions[:1]).all()
    assert list(decisions["z"]) == [-0.2, 1.9]
    assert decisions.loc[1, ["x", "y", "cost"]].isna().all()


def test_integer_variables_go_to_the_milp():
    constraint, instances = learned(0), cube(4)[["z"]]
    decisions = decide(constraint, instances, domain=pyo.Binary).dropna()
    assert len(decisions) and set(decisions["x"]) <= {0, 1}
    with pytest.raises(InputError, match="continuous"):
        decide(constraint, instances, "leaf_search", domain=pyo.Binary)


def test_a_formulation_for_another_kind_of_model_is_refused_by_name():
    with pytest.raises(InputError, match="interval does not suit"):
        decide(learned(0), cube(1)[["z"]], "interval")
