"""The same problem gives the same answer in any units, at every door to HiGHS."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

from orchestrator import solve
from orchestrator.solver import highs
from orchestrator.solver.bounding import lowest_values
from orchestrator.solver.matrix import LinearProgram
from orchestrator.solver.milp import Milp
from orchestrator.solver.scaling import rescale

UNITS = [1e-12, 1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9, 1e12]


def plain_problem(seed, integers):
    """Numbers near 1, with equalities, sides of zero, and columns that only rows bound."""
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(-1, 1, (7, 8)) * (rng.random((7, 8)) < 0.5)
    integer = np.arange(8) < integers
    inside = np.where(integer, rng.integers(0, 3, 8), rng.uniform(0.5, 1.5, 8))
    low, high = np.where(integer | (rng.random(8) < 0.6), 0.0, -2.0), np.full(8, 2.0)
    matrix[5], matrix[6] = np.eye(8)[6] - np.eye(8)[4] * 3, np.eye(8)[7] - np.eye(8)[5] + 0
    row_high = matrix @ inside + rng.random(7) * (np.arange(7) > 1)
    row_low = np.where(np.arange(7) > 1, -np.inf, row_high)
    row_high[5], row_low[6] = 0.0, row_high[6] - 2
    high[6], low[7], high[7] = np.inf, -np.inf, np.inf
    cost = rng.normal(size=8)
    return Milp(cost, 0.0, sparse.csr_array(matrix), row_low, row_high, low, high, integer)


def optimum(milp):
    """By SciPy's linear programs, one for each value of the integers."""
    best, count = math.inf, int(milp.integer.sum())
    rows = optimize.LinearConstraint(milp.matrix, milp.row_low, milp.row_high)
    for values in itertools.product(range(3), repeat=count):
        bounds = optimize.Bounds(*(np.r_[values, end[count:]] for end in (milp.low, milp.high)))
        found = optimize.milp(milp.cost, constraints=rows, bounds=bounds)
        best = min(best, found.fun if found.success else math.inf)
    return best


def rewritten(milp, column, row, cost):
    """The problem whose columns are ``column`` times the given one's, and so on."""
    return Milp(
        milp.cost * cost / column,
        0.0,
        sparse.csr_array(milp.matrix.toarray() * row[:, None] / column),
        *(milp.row_low * row, milp.row_high * row, milp.low * column, milp.high * column),
        milp.integer,
    )


def choices_of_units(milp, seed):
    """Everything in one unit, and then each column and row in its own."""
    rng, (height, width) = np.random.default_rng(seed), milp.matrix.shape
    alike = [(np.full(width, unit), np.full(height, unit), unit) for unit in UNITS]
    mixed = [[10.0 ** rng.uniform(-12, 12, n) for n in (width, height, None)] for _ in range(6)]
    return [(np.where(milp.integer, 1.0, c), r, cost) for c, r, cost in alike + mixed]


def by_pyomo(milp):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(milp.cost)), bounds=lambda _, j: (milp.low[j], milp.high[j]))
    for j in np.flatnonzero(milp.integer):
        m.x[j].domain = pyo.Integers
    m.rows = pyo.ConstraintList()
    for row, low, high in zip(milp.matrix.toarray(), milp.row_low, milp.row_high, strict=True):
        m.rows.add((low, sum(w * m.x[j] for j, w in enumerate(row.tolist())), high))
    m.cost = pyo.Objective(expr=sum(w * m.x[j] for j, w in enumerate(milp.cost.tolist())))
    result = solve(m, gap=0)
    assert result.status in ("optimal", "infeasible")
    return np.array([v.value for v in m.x.values()]) if result.solved else None


def by_matrix(milp):
    rows, bounds = (milp.row_low, milp.row_high), (milp.low, milp.high)
    return LinearProgram(milp.cost, milp.matrix, rows, bounds).solve()


def by_growing(milp):
    """Some rows come later, and the others get their sides later."""
    first, free = np.arange(4, 7), np.full(3, np.inf)
    program = LinearProgram(milp.cost, milp.matrix[first], (-free, free), (milp.low, milp.high))
    program.add_rows(milp.matrix[:4], milp.row_low[:4], milp.row_high[:4])
    program.bound_rows(np.arange(3, dtype=np.int32), milp.row_low[first], milp.row_high[first])
    return program.solve()


def check(plain, best, x):
    assert (x is None) == (best == math.inf)
    if x is not None:
        assert plain.cost @ x == pytest.approx(best, abs=1e-5)
        assert np.all(plain.matrix @ x <= plain.row_high + 1e-5)
        assert np.all(plain.matrix @ x >= plain.row_low - 1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("door", "integers"), [(by_pyomo, 0), (by_pyomo, 2), (by_matrix, 0), (by_growing, 0)]
)
def test_units_from_1e_minus_12_to_1e12_change_no_answer(door, integers, seed):
    plain = plain_problem(seed, integers)
    if seed % 6 == 5:  # far from any point
        plain = replace(plain, row_high=plain.row_high - 7 * (np.arange(7) == 5))
    best = optimum(plain)
    for column, row, cost in choices_of_units(plain, seed):
        x = door(rewritten(plain, column, row, cost))
        check(plain, best, None if x is None else x / column)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loose", [1e6, 1e9, 1e12, 1e18, 1e30])
@pytest.mark.parametrize(("door", "integers"), [(by_pyomo, 0), (by_pyomo, 2), (by_matrix, 0)])
def test_a_huge_number_for_no_bound_changes_no_answer(door, integers, loose, seed):
    plain = plain_problem(seed, integers)
    ends = {name: np.clip(getattr(plain, name), -loose, loose) for name in ("low", "high")}
    check(plain, optimum(plain), door(replace(plain, **ends)))


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("most", [5e9, None])
def test_watts_can_be_tied_to_gigawatts(domain, most):
    m = pyo.ConcreteModel()
    m.watts, m.gigawatts = pyo.Var(domain=domain, bounds=(0, most)), pyo.Var(bounds=(0, 1))
    m.same = pyo.Constraint(expr=1e-9 * m.watts <= m.gigawatts)
    m.most = pyo.Objective(expr=m.watts, sense=pyo.maximize)
    assert solve(m).status == "optimal"
    assert m.watts.value == pytest.approx(1e9)


@pytest.mark.parametrize("big", [1e3, 1e7, 1e9, 1e12])
@pytest.mark.parametrize("demand", [1.0, 30.0])
def test_a_huge_big_m_lets_nothing_through_a_closed_switch(big, demand):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(range(3), bounds=(0, big)), pyo.Var(range(3), domain=pyo.Binary)
    m.switch = pyo.Constraint(range(3), rule=lambda m, k: m.x[k] <= big * m.on[k])
    m.demand = pyo.Constraint(expr=sum(m.x.values()) >= demand)
    prices = [(1, 50), (2, 25), (9, 3)]
    m.cost = pyo.Objective(expr=sum(a * m.x[k] + b * m.on[k] for k, (a, b) in enumerate(prices)))
    result = solve(m)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(min(a * demand + b for a, b in prices))
    assert sum(m.x[k].value * m.on[k].value for k in range(3)) == pytest.approx(demand)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("second", "status"), [(0.2, "optimal"), (0.21, "infeasible")])
def test_a_row_of_fixed_variables_is_judged_in_its_own_units(unit, second, status):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.x[0].fix(0.1 * unit)
    m.x[1].fix(second * unit)
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] == 0.3 * unit)
    assert solve(m).status == status


def test_values_far_below_their_bounds_still_keep_their_rows():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3e-9)
    m.limit = pyo.Constraint(expr=m.x[0] <= 1e-9)
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    assert solve(m).objective == pytest.approx(5e-9, abs=1e-15)
    m.other = pyo.Constraint(expr=m.x[1] <= 1e-9)
    assert solve(m).status == "infeasible"


def test_an_answer_that_breaks_a_row_is_never_returned(monkeypatch):
    loaded = highs._loaded
    monkeypatch.setattr(  # as if HiGHS dropped every coefficient
        highs,
        "_loaded",
        lambda milp, options: loaded(replace(milp, matrix=0 * milp.matrix), options),
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5))
    m.limit, m.most = pyo.Constraint(expr=m.x <= 1), pyo.Objective(expr=-m.x)
    assert (solve(m).status, m.x.value) == ("no_solution", None)


@pytest.mark.parametrize("unit", UNITS)
def test_a_column_added_later_has_its_own_unit(unit):
    none = np.empty(0)
    program = LinearProgram(-np.ones(1), np.empty((0, 1)), (none, none), (np.zeros(1), np.ones(1)))
    program.add_columns(np.zeros(1), np.array([unit]))
    program.add_rows(np.array([[2, -1 / unit]]), np.array([-np.inf]), np.zeros(1))
    np.testing.assert_allclose(program.solve(), [0.5, unit])


@pytest.mark.parametrize("unit", UNITS)
def test_bounds_on_linear_functions_are_tight_in_any_unit(unit):
    rng = np.random.default_rng(0)
    costs, matrix, limits = rng.normal(size=(4, 5)), rng.normal(size=(6, 5)), rng.random(6)
    least = [optimize.linprog(cost, matrix, limits, bounds=(0, 1)).fun for cost in costs]
    found = lowest_values(costs * unit, sparse.csr_array(matrix / unit), limits / unit)
    np.testing.assert_allclose(found / unit, least, atol=1e-9)


def test_a_chain_of_unbounded_columns_of_ordinary_size_keeps_its_units():
    """Units that grow from link to link turn a MILP of a second into one of hours."""
    count = 40
    step = sparse.eye_array(count - 1, count, k=1) * 0.05 - sparse.eye_array(count - 1, count)
    matrix = sparse.vstack([step, sparse.eye_array(count)], format="csr")
    high = np.append(np.zeros(count - 1), np.full(count, 3.0))
    ones = np.ones(count)
    milp = Milp(-ones, 0.0, matrix, high - np.inf, high, 0 * ones, np.inf * ones, ones == 0)
    assert set(rescale(milp).columns.unit) == {1.0}


@pytest.mark.parametrize("most", [2e9, None])
@pytest.mark.parametrize("door", [by_pyomo, by_matrix])
def test_a_small_limit_on_a_difference_of_watts_does_not_hide_their_worth(door, most):
    matrix = sparse.csr_array([[1, -1, 0], [-1, 1, 0], [-1e-9, -1e-9, 1], [1e-9, 0, 0]])
    sides, high = np.array([10, 10, 0, 2.0]), np.array([most or np.inf, most or np.inf, 3])
    cost, none = np.array([0, 0, -1.0]), np.zeros(3)
    assert door(Milp(cost, 0.0, matrix, sides - np.inf, sides, none, high, none == 1))[2] == 3
