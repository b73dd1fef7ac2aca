"""What a caller passes to `embed`: inputs, margins, bounds, trust regions, and mistakes."""

import doctest

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier

from orchestrator import InputError, embed, solve
from orchestrator.embedding import block
from orchestrator.estimators import relu_network
from orchestrator.solver import Solver
from orchestrator.surrogates import read
from tests.embedding.models import fitted, grid, model_with, point, solve_unchecked

STUMP = DecisionTreeClassifier().fit([[0], [1]], [0, 1])
SUM = LinearRegression().fit([[0, 0], [1, 0], [0, 1]], [0, 1, 1])


def cheapest(m):
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return solve(m).objective


def test_the_example_in_the_docstring_runs():
    assert doctest.testmod(block) == (0, 8)


@pytest.mark.parametrize("name", ["tree", "boosting", "mlp", "linear_tree", "tobit"])
def test_inputs_may_be_affine_expressions_and_numbers(name):
    estimator, _, _ = fitted(name, 0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 1))
    m.half = pyo.Expression(expr=m.x[1] / 4)
    m.learned = embed(estimator, [0.5 + 0.25 * m.x[0] - m.half, np.float32(0.75)])
    m.cost = pyo.Objective(expr=m.learned.output, sense=pyo.maximize)
    highest = estimator.predict(grid([0, 0.75], [1, 0.75])).max()
    assert solve(m).objective >= highest - 1e-4
    reached = estimator.predict([[0.5 + (m.x[0].value - m.x[1].value) / 4, 0.75]])[0]
    assert m.learned.output.value == pytest.approx(reached, abs=1e-6)


def test_named_inputs_are_matched_to_a_dataframes_columns():
    rows = pd.DataFrame({"load": [0, 0, 1, 1], "wind": [0, 1, 0, 1]})
    tree = DecisionTreeClassifier().fit(rows, ["low", "high", "low", "high"])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["wind", "spare", "load"], bounds=(0, 1))
    m.learned = embed(tree, m.x, label="high")
    cheapest(m)
    assert (m.x["load"].value, m.x["wind"].value) == pytest.approx((0, 0.5), abs=1e-4)
    with pytest.raises(InputError, match="lack the model's features wind"):
        embed(tree, {"load": m.x["load"], "wnid": 1}, label="high")


def test_a_trees_margin_is_a_share_of_the_range():
    assert cheapest(model_with(STUMP, [0], [2], label=1, margin=0.1)) == pytest.approx(0.7, 1e-4)
    scaled = model_with(STUMP, [0], [2], label=1, margin=0.1, scale=[1])
    assert cheapest(scaled) == pytest.approx(0.6, 1e-4)
    assert cheapest(model_with(STUMP, [0], [1], label=1, margin=0.6)) is None


@pytest.mark.parametrize(
    ("name", "margin", "method", "needed"),
    [
        ("forest", 0.3, lambda model, x: model.predict_proba(x)[:, 1], 0.8),
        ("boosting", 1.5, lambda model, x: model.decision_function(x), 1.5),
        ("logistic", 2.0, lambda model, x: model.decision_function(x), 2.0),
        ("pruned_mlp", 3.0, lambda model, x: model.decision_function(x), 3.0),
    ],
)
def test_other_margins_are_votes_or_logits(name, margin, method, needed):
    estimator, low, high = fitted(name, 2)
    m = model_with(estimator, low, high, label=1, margin=margin)
    points = grid(low, high)
    assert cheapest(m) <= points[method(estimator, points) >= needed].sum(axis=1).min() + 1e-4
    assert method(estimator, point(m))[0] >= needed - 1e-6


def test_a_regressors_margin_widens_its_output_to_an_interval():
    m = model_with(SUM, [0, 0], [1, 1], margin=0.25)
    m.enough = pyo.Constraint(expr=m.learned.lower >= 1)
    assert cheapest(m) == pytest.approx(1.25)
    assert pyo.value(m.learned.upper) == pytest.approx(1.5)


def test_a_voting_forest_follows_the_majority_of_its_trees():
    forest, low, high = fitted("forest", 2)

    def majority(x):
        return sum(member.predict(x) for member in forest.estimators_) >= 2

    m = model_with(read(forest).voting(), low, high, label=1)
    points = grid(low, high)
    assert cheapest(m) <= points[majority(points)].sum(axis=1).min() + 1e-4
    assert majority(point(m))[0]


def test_a_trust_region_keeps_the_solution_among_the_rows():
    rows = [[0.2, 0.9], [0.8, 0.4], [0.9, 0.9]]
    for kind, least in (("box", 0.6), ("hull", 1.1)):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2))  # the region supplies the bounds
        m.learned = embed(SUM, m.x, trust_region=(kind, rows))
        assert cheapest(m) == pytest.approx(least)


def test_given_bounds_are_imposed():
    assert cheapest(model_with(SUM, [0, 0], [1, 1], bounds=([0.3, -5], 9))) == pytest.approx(0.3)
    assert cheapest(model_with(SUM, [0, 0], [1, 1], bounds=(2, 3))) is None


def test_bounds_remove_leaves_and_stable_neurons():
    def binaries(m):
        return sum(v.is_binary() for v in m.component_data_objects(pyo.Var))

    for name in ("tree", "forest", "mlp"):
        estimator, low, high = fitted(name, 0)
        narrow = model_with(estimator, [0.5, 0.5], [0.55, 0.55])
        assert binaries(narrow) < binaries(model_with(estimator, low, high)) / 2
    # relu(x) + relu(-x) is at most 1 in the LP, though intervals allow 2.
    network = relu_network([[[1, -1]], [[1], [1]], [[1]]], [[0, 0], [-1.5], [0]])
    assert binaries(model_with(network, [-1], [1], formulation="interval")) == 3
    assert binaries(model_with(network, [-1], [1], formulation="big_m")) == 2


def test_solve_follows_wider_bounds_and_new_parameters_and_leaves_the_block_as_it_was():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.shift = pyo.Param(mutable=True, initialize=0)
    m.learned = embed(SUM, [m.x, m.shift])
    m.cost = pyo.Objective(expr=m.learned.output, sense=pyo.maximize)
    solver = Solver(m)
    m.x.upper, m.shift = 3, 10
    assert solver.solve().objective == pytest.approx(13)
    m.x.upper, m.shift = 1, 0
    assert solve_unchecked(m) == pytest.approx(1)


def test_blocks_can_be_chained_indexed_and_cloned():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.total = pyo.Block([0], rule=lambda *_: embed(SUM, m.x))
    m.safe = embed(STUMP, [m.total[0].output], label=1)
    copy = m.clone()
    assert cheapest(copy) == pytest.approx(0.5, abs=1e-4)
    assert m.x[0].value is None


def test_the_block_solves_in_scip_through_an_lp_file(tmp_path):
    scip = pytest.importorskip("pyscipopt", reason="SCIP comes with the bench extra").Model()
    forest, low, high = fitted("forest", 3)
    m = model_with(forest, low, high, label=2)
    cost = cheapest(m)
    m.write(str(tmp_path / "model.lp"), io_options={"symbolic_solver_labels": True})
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "model.lp"))
    scip.optimize()
    values = {variable.name: scip.getVal(variable) for variable in scip.getVars()}
    assert scip.getObjVal() == pytest.approx(cost)
    assert forest.predict([[values["x(0)"], values["x(1)"]]])[0] == 2


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (lambda m: [m.free], {}, r"no finite bounds on input 0 \(free\)"),
        (lambda m: [m.x + 2 * m.half_open], {}, r"input 0 \(half_open\)"),
        (lambda m: [float("nan")], {}, "input 0 holds a NaN"),
        (lambda m: [m.x * m.x], {}, "not affine"),
        (lambda m: [m.x, m.x], {}, "has 1 features, not 2"),
        (lambda m: ["x"], {}, "input 0 is a str"),
        (lambda m: [m.x], {"label": "1"}, r"not one of the model's classes \[0, 1\]"),
        (lambda m: [m.x], {"label": None}, "needs a label"),
        (lambda m: [m.x], {"margin": -0.1}, "margin must be"),
        (lambda m: [m.x], {"margin": float("nan")}, "margin must be"),
        (lambda m: [m.x], {"formulation": "bigM"}, "'bigM' does not suit"),
        (lambda m: [m.x], {"scale": [1, 2]}, "scale needs one number"),
        (lambda m: [m.x], {"bounds": (1, 0)}, "low is above high"),
        (lambda m: [m.x], {"bounds": (0, float("nan"))}, "bounds is NaN"),
        (lambda m: [m.x], {"trust_region": "box"}, "trust_region must be"),
        (lambda m: [m.x], {"trust_region": ("hull", [[np.nan]])}, "trust_region: feature 0 is NaN"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(inputs, options, message):
    m = pyo.ConcreteModel()
    m.x, m.free, m.half_open = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(0, None))
    with pytest.raises((ValueError, TypeError), match=message):
        embed(STUMP, inputs(m), **{"label": 1, **options})


def test_a_regressor_takes_no_label():
    with pytest.raises(InputError, match="regressor takes no label"):
        embed(SUM, [0, 0], label=1)


def test_inputs_may_be_a_slice_or_have_a_coefficient_of_zero():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(2), bounds=(1, 2))
    m.weight = pyo.Param(mutable=True, initialize=0)
    m.first = embed(SUM, m.x[0, :])
    m.second = embed(SUM, [m.x[1, 0], m.weight * m.x[1, 1]])
    m.cost = pyo.Objective(expr=m.first.output + m.second.output)
    assert solve(m).objective == pytest.approx(3)
