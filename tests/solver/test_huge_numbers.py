"""Huge penalties and big-Ms, against enumeration and against HiGHS without our scaling."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn.tree import DecisionTreeClassifier

from orchestrator import InputError, embed, solve
from orchestrator.surrogates import relu_network
from tests.embedding.models import solve_unchecked


def commitment(seed, unit, penalty, big_m=None, form="objective"):
    """A model, and its optimum by the merit order of every commitment. Powers are in ``unit``."""
    rng, units = np.random.default_rng(seed), range(4)
    most, price, start = rng.uniform((50, 10, 50), (150, 60, 800), (4, 3)).T.tolist()
    demand, best = sum(most) * rng.uniform(0.1, 1.1), np.inf
    for on in map(np.flatnonzero, itertools.product((0, 1), repeat=4)):
        left, cost = demand - 5 * len(on), sum(start[k] + 5 * price[k] for k in on)
        for k in sorted(on, key=price.__getitem__):
            made = min(left, most[k] - 5)
            left, cost = left - made, cost + made * price[k]
        best = min(best, cost + penalty * left)

    m = pyo.ConcreteModel()
    m.p = pyo.Var(units, bounds=lambda _, k: (0, most[k] * unit))
    m.on, m.shed = pyo.Var(units, within=pyo.Binary), pyo.Var(bounds=(0, None))
    m.top = pyo.Constraint(units, rule=lambda m, k: m.p[k] <= (big_m or most[k]) * unit * m.on[k])
    m.least = pyo.Constraint(units, rule=lambda m, k: m.p[k] >= 5 * unit * m.on[k])
    m.balance = pyo.Constraint(expr=sum(m.p.values()) + m.shed == demand * unit)
    cost = sum(price[k] / unit * m.p[k] + start[k] * m.on[k] for k in units)
    cost += penalty / unit * m.shed
    if form == "row":
        m.total = pyo.Var(within=pyo.NonNegativeReals)
        m.definition, cost = pyo.Constraint(expr=m.total == cost), m.total
    m.cost = pyo.Objective(expr=cost)
    return m, best


@pytest.mark.parametrize("form", ["objective", "row"])
@pytest.mark.parametrize("big_m", [None, 1e9, 1e20])
def test_no_penalty_or_big_m_changes_the_cheapest_commitment(big_m, form):
    for seed, (unit, penalty) in enumerate(itertools.product((1e-6, 1, 1e6), (1e4, 1e9, 1e15))):
        m, best = commitment(seed, unit, penalty, big_m, form)
        result = solve(m)
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-5))
        assert result.bound <= best * (1 + 1e-6)
        assert all(m.p[k].value <= 1e-6 * unit for k in m.on if not m.on[k].value)


def test_our_units_are_never_worse_than_none():
    agreed = 0
    for seed, (unit, penalty) in enumerate(itertools.product((1e-3, 1e3, 1e6), (1e6, 1e12, 1e15))):
        (ours, best), (plain, _) = (commitment(seed, unit, penalty) for _ in range(2))
        theirs = solve_unchecked(plain)
        assert abs(solve(ours).objective - best) <= abs(theirs - best) + 1e-6 * best
        agreed += theirs == pytest.approx(best)
    assert agreed > 4


@pytest.mark.parametrize("big_m", [1e9, 1e15, 1e20, 1e30])
@pytest.mark.parametrize("domain", [pyo.Binary, pyo.NonNegativeIntegers])
def test_a_big_m_on_an_unbounded_variable_breaks_no_row(big_m, domain):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(bounds=(0, None)), pyo.Var(within=domain)
    m.switch, m.need = pyo.Constraint(expr=m.x <= big_m * m.on), pyo.Constraint(expr=m.x >= 3)
    m.cost = pyo.Objective(expr=m.x + 10 * m.on)
    assert (solve(m).objective, m.x.value, m.on.value) == pytest.approx((13, 3, 1))


def either_or(big_m):
    """Of two jobs, the shorter goes first, so the other starts at 3.3."""
    m = pyo.ConcreteModel()
    m.a, m.b, m.first = *(pyo.Var(bounds=(0, None)) for _ in "ab"), pyo.Var(within=pyo.Binary)
    m.before = pyo.Constraint(expr=m.a + 3.3 <= m.b + big_m * (1 - m.first))
    m.after = pyo.Constraint(expr=m.b + 7 <= m.a + big_m * m.first)
    m.cost = pyo.Objective(expr=m.a + m.b)
    return m


def test_a_big_m_in_the_side_excuses_nothing_and_is_refused_where_it_rounds_the_side_away():
    for big_m in (1e3, 1e7, 1e10):
        assert solve(either_or(big_m)).objective == pytest.approx(3.3)
    for big_m in (1e14, 1e20):
        with pytest.raises(InputError, match=r"before, the big-M of .* the digits of 3\.3"):
            solve(either_or(big_m))


@pytest.mark.parametrize("most", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("kind", ["tree", "network"])
def test_far_too_wide_bounds_on_a_models_inputs_do_not_move_the_optimum(kind, most):
    tree = DecisionTreeClassifier().fit([[0, 0], [1, 0]], [0, 1])
    model = tree if kind == "tree" else relu_network([[[1.0], [0.1]]], [[-0.5]], [0, 1])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, most))
    m.safe, m.cost = embed(model, m.x, label=1), pyo.Objective(expr=m.x[0] + m.x[1])
    assert solve(m).objective == pytest.approx(0.5, rel=2e-3)
    assert model.predict([[m.x[0].value, m.x[1].value]])[0] == 1
    if kind == "tree":
        m.little = pyo.Constraint(expr=m.x[0] + m.x[1] <= 0.6)
        assert solve(m).objective == pytest.approx(0.5, rel=2e-3)
