"""Pyomo, linopy and exported files give the cost of `decide`, which builds its own rows."""

from dataclasses import replace

import highspy
import linopy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import xarray as xr
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from orchestrator import InputError, solve
from orchestrator.cli import main
from orchestrator.data.features import Features, Target
from orchestrator.learning.constraint import Cuts, LearnedConstraint
from orchestrator.surrogates import read, relu_network
from tests.embedding.models import solve_unchecked
from tests.publishing import by_hand
from tests.publishing.by_hand import CORNER, INPUTS, STEP, TANGENT, model_with, planned_loss

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")
ROOMS = pd.DataFrame({"room": [4.2, 6.1, 7.7]}).rename_axis("case")
POINTS = np.random.default_rng(0).uniform(INPUTS.low, INPUTS.high, (400, 3))


def learned(surrogate, target=None):
    cuts = Cuts(np.array([[0.1, 0, 0]]), np.array([0.45]))
    features, target = Features.identity(INPUTS.names), target or Target("reach <= 0")
    return LearnedConstraint(features, target, surrogate, INPUTS.low, INPUTS.high, cuts, 0.5)


def tree():
    inside = np.hypot(POINTS[:, 0], POINTS[:, 1]) < POINTS[:, 2]
    return learned(read(DecisionTreeClassifier(max_depth=5, random_state=0).fit(POINTS, inside)))


def network():
    """Accepts where relu(x - 2) + relu(y - 1) < room - 2."""
    weights = [np.eye(3), [[-1], [-1], [1]]]
    return learned(relu_network(weights, [[-2, -1, 0], [-2]], [False, True]))


@pytest.fixture(scope="module", params=["corner", "step", "tree", "network"])
def case(request, tmp_path_factory):
    """A policy, the price of its loss, and what `decide` pays for each room."""
    folder, planes = tmp_path_factory.mktemp("policy"), {"corner": CORNER, "step": STEP}
    if request.param in planes:
        policy = by_hand.policy(folder, planes[request.param])
    else:
        constraint, margin = (tree(), 0.02) if request.param == "tree" else (network(), 0.2)
        policy = by_hand.policy(folder, constraint, margin, minimise="7 - 9 * x - 12 * y")
    costs = policy.decide(ROOMS)["cost"].to_numpy()
    return policy, {"loss": 1} if request.param in planes else {}, pytest.approx(costs, rel=1e-4)


def solved(model):
    assert model.solve("highs", io_api="direct", log_to_console=False, mip_rel_gap=0)[0] == "ok"
    return model.objective.value


def optimum(path, **fixed):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    for name, value in fixed.items():
        found, column = highs.getColByName(name)
        assert found == highspy.HighsStatus.kOk
        highs.changeColBounds(column, value, value)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


@pytest.mark.parametrize("solver", [lambda m: solve(m).objective, solve_unchecked])
def test_pyomo_gives_the_cost_of_decide(case, solver):
    policy, prices, costs = case
    found = []
    for room in ROOMS["room"]:
        m = model_with(policy, room)
        loss = sum(price * m.limits.outputs[name] for name, price in prices.items())
        m.cost = pyo.Objective(expr=7 - 9 * m.x - 12 * m.y + loss)
        found.append(solver(m))
    assert found == costs


def test_linopy_gives_the_cost_of_decide(case):
    policy, prices, costs = case
    m = linopy.Model()
    x, half = (m.add_variables(coords=[ROOMS.index], name=name) for name in ("x", "half"))
    m.add_objective((-9 * x - 24 * half).sum())
    limits = policy.add_to(m, {"x": x, "y": 2 * half, "room": ROOMS["room"][::-1]}, prices=prices)
    assert solved(m) + 7 * len(ROOMS) == pytest.approx(costs.expected.sum(), rel=1e-4)
    made = limits.decisions()
    assert made.index.equals(ROOMS.index) and made["room"].tolist() == ROOMS["room"].tolist()
    loss = made["x"].map(planned_loss) * prices.get("loss", 0)
    assert (7 - 9 * made["x"] - 12 * made["y"] + loss).tolist() == costs


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_a_file_gives_the_cost_of_decide(case, suffix, tmp_path):
    policy, _, costs = case
    policy.export(path := tmp_path / f"problem{suffix}")
    assert [optimum(path, room=room) for room in ROOMS["room"]] == costs


def test_a_classifiers_margin_grows_until_the_simulator_agrees(tmp_path):
    loose = learned(relu_network([[[0], [-1], [1]]], [[0.2]], [False, True]))  # y < room + 0.2
    m = model_with(by_hand.policy(tmp_path, loose, 0.02, minimise="-y"))
    m.goal = pyo.Objective(expr=m.x - m.y)
    result = solve(m, verify=True)
    assert result.verified and result.simulations == 5
    assert m.y.value == pytest.approx(6.2 - 0.32)


def test_a_regression_gives_its_value_in_a_balance(tmp_path):
    fitted = DecisionTreeRegressor(max_depth=2).fit(POINTS, POINTS[:, 0] ** 2)
    policy = by_hand.policy(tmp_path, learned(read(fitted), Target("loss", None)), 0.0)
    (expected,), m = fitted.predict([[6.5, 1, 6]]), model_with(policy)
    m.x.fix(6.5)
    m.spare = pyo.Var()
    m.balance = pyo.Constraint(expr=m.spare + m.limits.outputs["loss"] == 100)
    m.goal = pyo.Objective(expr=m.spare)
    assert solve(m).objective == pytest.approx(100 - expected)
    other = linopy.Model()
    other.add_objective(-1 * policy.add_to(other, {"x": 6.5, "y": 1, "room": 6}).outputs["loss"])
    assert solved(other) == pytest.approx(-expected)


def test_linopy_spans_several_dimensions_and_its_outputs_are_exact(tmp_path):
    policy, m = by_hand.policy(tmp_path, STEP), linopy.Model()
    x = xr.DataArray([[0.5, 2.5], [4.5, 6.5]], {"site": ["a", "b"], "hour": [7, 8]})
    y = m.add_variables(coords=[x.indexes["hour"]], name="y")
    first = policy.add_to(m, {"x": x, "y": y, "room": pd.Series([7.0, 8.0], [7, 8])})
    policy.add_to(m, {"x": 0, "y": y.at[7], "room": 4})
    m.add_objective(first.outputs["loss"].sum() + y.sum(), sense="max")
    solved(m)
    assert y.solution.values == pytest.approx([3.9 / 0.8, (8.9 - 0.6 * 6.5) / 0.8])
    found = first.outputs["loss"].solution.transpose(*x.dims)
    assert found.values == pytest.approx(np.vectorize(planned_loss)(x), abs=1e-4)


def test_each_sign_of_a_price_gets_its_own_side(tmp_path):
    policy, m = by_hand.policy(tmp_path, TANGENT), linopy.Model()
    m.add_objective(1 * (y := m.add_variables(name="y")))
    price = pd.Series([2.0, -3.0, 0.0], ROOMS.index)
    policy.add_to(m, {"x": 2.5, "y": y, "room": 6}, prices={"loss": price})
    assert solved(m) == pytest.approx(2 * planned_loss(2.5) - 3 * 25) and m.type == "LP"


def test_bad_linopy_inputs_are_named_before_the_model_is_touched(tmp_path):
    policy, m = by_hand.policy(tmp_path, TANGENT), linopy.Model()
    x = m.add_variables(coords=[ROOMS.index], name="x")
    for room, cause in [
        (ROOMS["room"][:2], "room and the input x differ in their labels along case"),
        (ROOMS["room"] * np.nan, "room holds a NaN"),
        (linopy.Model().add_variables(), "room belongs to another model"),
        ([4, 5, 6], "room is a list"),
    ]:
        with pytest.raises((InputError, TypeError), match=cause):
            policy.add_to(m, {"x": x, "y": 0, "room": room})
    with pytest.raises(InputError, match="objective, so set that first"):
        policy.add_to(m, {"x": x, "y": 0, "room": 5}, prices={"loss": 1})
    assert list(m.variables) == ["x"]


MODEL = f"""{by_hand.SIMULATOR}
def build():
    import pyomo.environ as pyo
    m = pyo.ConcreteModel()
    m.x, m.y, m.room = pyo.Var(), pyo.Var(), pyo.Param(initialize=5.0, mutable=True)
    m.bought = pyo.Var(bounds=(0, m.room / 2))
    m.on = pyo.Var(within=pyo.Binary)
    m.demand = pyo.Constraint(expr=m.x + m.y + m.bought == 1.5 * m.room)
    m.start = pyo.Constraint(expr=(-20, m.x - 10 * m.on, 0))
    m.income = pyo.Objective(expr=m.room - m.on - 3 * m.y - m.bought, sense=pyo.maximize)
    return m
"""


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_a_parameter_of_the_users_model_becomes_a_variable(tmp_path, suffix):
    limits = replace(
        CORNER, pieces=(replace(p := CORNER.pieces[0], planes=p.planes.take(np.s_[:3])),)
    )
    limits = replace(limits, quantities=limits.quantities[:1], margins=limits.margins[:1])
    policy = by_hand.policy(tmp_path, limits, source=MODEL, minimise=None, model="sim.py:build")
    policy.export(path := tmp_path / f"problem{suffix}")
    costs = [optimum(path, room=room) for room in ROOMS["room"]]
    assert costs == pytest.approx(policy.decide(ROOMS)["objective"].tolist())


def test_the_command_asks_for_a_price_that_multiplies_a_decision(tmp_path, capfd):
    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["export", str(tmp_path / "policy"), "--out", *map(str, arguments)])
        return stop.value.code, capfd.readouterr().err

    instances = {"room": [4, 8], "infeed_price": {"low": 1, "high": 9, "simulated": False}}
    policy = by_hand.policy(
        tmp_path, CORNER, instances=instances, minimise="loss - infeed_price * x"
    )
    policy.save(tmp_path / "policy")
    for arguments, cause in [
        ([tmp_path / "p.mps"], "--fix infeed_price=VALUE"),
        ([tmp_path / "p.mps", "--fix", "price=8"], "cannot fix 'price'"),
        ([tmp_path / "p.mps", "--fix", "infeed_price"], "a name and a number"),
        ([tmp_path / "p.mps", "--fix", "infeed_price=4,5"], "takes one finite number"),
        ([tmp_path / "p.mps", "--fix", "infeed_price=8", "--fix", "x=11"], "it is from 0 to 10"),
        ([tmp_path / "p.txt"], "must end in .lp or .mps"),
        ([tmp_path / "sim.py" / "p.mps", "--fix", "infeed_price=8"], "cannot be written"),
    ]:
        status, message = command(*arguments)
        assert status == 2 and cause in message
    assert not list(tmp_path.glob("p.*"))
    assert command(tmp_path / "p.mps", "--fix", "infeed_price=8")[0] == 0
    assert optimum(tmp_path / "p.mps", room=6) == pytest.approx(planned_loss(4) - 8 * 4)
    status, message = command(tmp_path / "p.lp", "--fix", "infeed_price=8")
    assert status == 0 and "_infeed_price" in message
    assert optimum(tmp_path / "p.lp", room=6) == pytest.approx(planned_loss(4) - 8 * 4)
