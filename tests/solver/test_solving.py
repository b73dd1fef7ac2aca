import itertools
import math
import threading
import time
from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from orchestrator import InputError, RunError, embed, solve
from orchestrator.solver import Solver, highs
from orchestrator.solver.translation import Translator
from tests.embedding.models import fitted, solve_unchecked


def knapsack(seed=0, items=8):
    rng = np.random.default_rng(seed)
    values, sizes = rng.uniform(1, 9, (2, items))
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(items), domain=pyo.Binary)
    m.room = pyo.Param(mutable=True, initialize=15)
    m.bonus = pyo.Param(mutable=True, initialize=1)
    m.fits = pyo.Constraint(expr=sum(sizes[i] * m.take[i] for i in m.take) <= m.room)
    m.worth = pyo.Objective(
        expr=m.bonus * sum(values[i] * m.take[i] for i in m.take) + 3, sense=pyo.maximize
    )
    return m, values, sizes


def test_re_solves_follow_parameters_fixings_and_rows():
    m, values, sizes = knapsack()
    every = np.array(list(itertools.product([0, 1], repeat=8)))
    solver = Solver(m)

    def check(allowed):
        best = (every[allowed & (every @ sizes <= m.room.value)] @ values).max()
        result = solver.solve()
        assert result.status == "optimal"
        assert result.objective == pytest.approx(m.bonus.value * best + 3) == pyo.value(m.worth)
        assert result.objective <= result.bound <= result.objective * (1 + 2e-6)

    check(True)
    m.room, m.bonus = 22, 2
    check(True)
    m.take[2].fix(1)
    check(every[:, 2] == 1)
    m.take[2].unfix()
    m.few = pyo.Constraint(expr=sum(m.take.values()) <= 2)
    check(every.sum(axis=1) <= 2)
    m.few.set_value(sum(m.take.values()) <= 3)
    check(every.sum(axis=1) <= 3)
    m.few.deactivate()
    check(True)


def test_named_expressions_and_products_with_a_fixed_variable_are_read_afresh():
    m = pyo.ConcreteModel()
    m.x, m.gain = pyo.Var(bounds=(0, 100)), pyo.Var()
    m.side = pyo.Expression(expr=m.x / 2)
    m.limit = pyo.Constraint(expr=(1, -(m.x - m.side * m.gain) + m.x, 12))
    m.cost = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solver = Solver(m)
    m.gain.fix(2)
    assert solver.solve().objective == pytest.approx(12)
    m.gain.fix(3)
    m.side = 4 * m.x
    assert solver.solve().objective == pytest.approx(1)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_infeasible_and_unbounded_are_statuses_that_leave_the_values_alone(domain):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), domain=domain, initialize=7)
    m.cost = pyo.Objective(expr=m.x[0])
    m.above = pyo.Constraint(expr=m.x[1] >= 1)
    assert solve(m).status == "unbounded"
    m.below = pyo.Constraint(expr=2 * m.x[1] <= 0)
    result = solve(m)
    assert (result.status, result.objective, m.x[0].value) == ("infeasible", None, 7)


def test_a_model_without_free_variables_is_judged_too():
    m = pyo.ConcreteModel()
    assert solve(m).status == "optimal"
    m.x, m.p = pyo.Var(), pyo.Param(mutable=True, initialize=1)
    m.x.fix(2)
    m.row = pyo.Constraint(expr=m.p * m.x <= 3)
    assert solve(m).status == "optimal"
    m.p = 2
    assert solve(m).status == "infeasible"


def market_split(slack):
    """A small problem that branch and bound cannot finish (Cornuéjols and Dawande)."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50), domain=pyo.Binary)
    m.miss = pyo.Var(range(6), bounds=(0, slack))
    m.rows = pyo.ConstraintList()
    for row, miss in zip(weights.tolist(), m.miss.values(), strict=True):
        m.rows.add(sum(w * m.x[j] for j, w in enumerate(row)) + miss == sum(row) // 2)
    m.cost = pyo.Objective(expr=sum(m.miss.values()))
    return m


def test_a_time_limit_is_a_status_with_a_bound():
    result = solve(m := market_split(None), time_limit=1.5)
    assert result.status == "feasible"
    assert 0 <= result.bound < result.objective == pytest.approx(pyo.value(m.cost))
    assert solve(market_split(0), time_limit=0.1).status == "no_solution"


def test_a_run_that_overshoots_is_left_behind_with_its_best_solution(monkeypatch):
    monkeypatch.setattr(highs, "_GRACE_S", -598.5)  # as if HiGHS ignored a limit of 1.5 s
    result = solve(market_split(None), time_limit=600)
    assert result.status == "feasible"
    for thread in threading.enumerate():
        if thread.name == "highs":
            thread.join(60)
            assert not thread.is_alive()


def test_a_solution_that_the_embedded_model_disputes_is_never_returned():
    class Disputes:
        def agrees(self, block):
            return False

        def outdated(self, limits):
            return False

        def rebuilt(self, block, limits, caution):
            return nullcontext()

    m, _, _ = knapsack()
    m.learned = pyo.Block()
    m.learned.embedded = Disputes()
    assert solve(m).status == "no_solution"
    assert m.take[0].value is None


@pytest.mark.parametrize("formulation", ["hull", "shared"])
@pytest.mark.parametrize("distance", ["largest", "split"])
def test_tightening_a_distance_keeps_its_optimum(formulation, distance):
    forest, _, _ = fitted("forest", 3)
    for label, start in ((2, [0.1, 0.3]), (0, [0.9, 0.6]), (1, [0.95, 0.9])):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), bounds=(0, 1))
        m.y = pyo.Var(bounds=(-1, 1))
        m.same = pyo.Constraint(expr=m.x[1] == 0.5 - 0.5 * m.y)
        m.learned = embed(forest, [m.x[0], 0.5 - 0.5 * m.y], label=label, formulation=formulation)
        m.d = pyo.Var(range(4), bounds=(0, None))
        m.rows = pyo.ConstraintList()
        for j, shift in enumerate([m.x[0] - start[0], m.y - (1 - 2 * start[1])]):
            if distance == "split":
                m.rows.add(shift == m.d[2 * j] - m.d[2 * j + 1])
            else:
                m.rows.add(m.d[0] >= shift)
                m.rows.add(-3 * m.d[0] <= shift)
        m.cost = pyo.Objective(expr=sum(m.d.values()))
        assert solve(m).objective == pytest.approx(solve_unchecked(m), abs=1e-5)


def test_a_misspelt_option_is_an_error():
    milp = Translator(knapsack()[0]).translate().milp
    with pytest.raises(RunError, match="mip_rel_gpa"):
        highs.run(milp, time.monotonic() + 10, {"mip_rel_gpa": 0.1})


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (lambda m: pyo.Constraint(expr=m.take[0] * m.take[1] <= 0), "extra is not linear"),
        (lambda m: pyo.Constraint(expr=math.nan * m.take[0] <= 0), "extra holds a NaN"),
        (lambda m: pyo.Objective(expr=m.take[0]), "several objectives"),
        (lambda m: pyo.SOSConstraint(var=m.take, sos=1), "SOSConstraint extra"),
        (lambda m: Disjunction(expr=[[m.take[0] == 1], [m.take[1] == 1]]), "Disjunct"),
    ],
)
def test_what_highs_cannot_solve_is_refused_by_name(component, message):
    m, _, _ = knapsack()
    m.extra = component(m)
    with pytest.raises(InputError, match=message):
        solve(m)


@pytest.mark.parametrize("offset", [0, 1000])
def test_variables_of_very_different_sizes_are_each_solved_to_their_own_scale(offset):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(offset, offset + 1e-6))
    m.far = pyo.Var(domain=pyo.Binary)
    m.distance, m.large, m.total = pyo.Var(bounds=(0, None)), pyo.Var(), pyo.Var()
    m.rows = pyo.ConstraintList()
    m.rows.add(m.x >= offset + 7e-7 * m.far)
    m.rows.add(m.x <= offset + 1e-7 + 9e-7 * m.far)
    m.rows.add(m.distance >= m.x - (offset + 5e-7))
    m.rows.add(m.distance >= (offset + 5e-7) - m.x)
    m.rows.add(m.total == m.large + m.x - offset)
    m.rows.add(m.large == 1e6)
    m.cost = pyo.Objective(expr=m.distance)
    assert solve(m).objective == pytest.approx(2e-7, abs=1e-11)
    assert m.total.value == pytest.approx(1e6)
