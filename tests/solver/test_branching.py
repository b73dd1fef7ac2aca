"""Our own branch and bound, against HiGHS."""

import math
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

from orchestrator import solve
from orchestrator.estimators import relu_network
from orchestrator.solver import branching, highs
from orchestrator.solver.milp import Milp
from orchestrator.solver.translation import Translator
from tests.embedding.models import model_with, point, solve_unchecked

OWN = {highs.OWN_SEARCH: True, "mip_rel_gap": 0.0}


def random_program(seed):
    """With equalities, ranges, free columns and whole coefficients, which make it degenerate."""
    rng = np.random.default_rng(seed)
    integer = np.arange(16) < 9
    matrix = rng.integers(-3, 4, (10, 16)) * (rng.random((10, 16)) < 0.5)
    values = matrix @ rng.random(16)
    below, above = rng.choice([0, 0.5, 2, np.inf], (2, 10))
    low = np.where(integer, 0, rng.choice([0, -2, -np.inf], 16, p=[0.5, 0.4, 0.1]))
    high = np.where(integer, 1, rng.choice([1, 3, np.inf], 16, p=[0.5, 0.4, 0.1]))
    cost, rows = rng.integers(-3, 4, 16).astype(float), sparse.csr_array(matrix.astype(float))
    return Milp(cost, 0.0, rows, values - below, values + above, low, high, integer)


def random_network(seed, *hidden):
    rng, shape = np.random.default_rng(seed), [5, *hidden, 1]
    weights = [rng.normal(0, into**-0.5, (into, out)) for into, out in pairwise(shape)]
    network = relu_network(weights, [rng.normal(0, 0.2, out) for out in shape[1:]])
    m = model_with(network, -np.ones(5), np.ones(5))
    m.cost = pyo.Objective(expr=m.learned.output + 0.05 * m.x[0])
    return network, m


def test_random_programs_get_the_verdict_and_the_optimum_of_scipy():
    verdicts = []
    for milp in map(random_program, range(150)):
        expected = optimize.milp(
            milp.cost,
            integrality=milp.integer,
            bounds=(milp.low, milp.high),
            constraints=(milp.matrix, milp.row_low, milp.row_high),
            options={"mip_rel_gap": 0, "presolve": False},
        )
        status, x, bound = branching.search(milp, math.inf, 0.0)
        verdicts.append(status)
        assert status == {0: "optimal", 2: "infeasible"}.get(expected.status, "no_solution")
        if expected.success:
            assert [milp.cost @ x, bound] == pytest.approx([expected.fun] * 2, abs=1e-5)
            assert np.isin(x[milp.integer], (0, 1)).all()
    assert verdicts.count("optimal") > 20 and verdicts.count("infeasible") > 5


@pytest.mark.parametrize("seed", range(4))
def test_a_networks_least_value_is_that_of_highs_alone(seed):
    network, m = random_network(seed, 10, 8)
    assert m.learned.encoding.hints.options[highs.OWN_SEARCH]
    result, x = solve(m, gap=0), point(m)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(network.predict(x)[0] + 0.05 * x[0, 0], abs=1e-7)
    assert result.objective == pytest.approx(solve_unchecked(m), abs=1e-5)


def test_a_wide_gap_or_a_time_limit_leaves_a_true_bound():
    milp = Translator(random_network(0, 16, 16)[1]).translate().milp
    _, x, least = branching.search(milp, math.inf, 0.0)
    status, rough, bound = branching.search(milp, math.inf, 0.5)
    assert status == "optimal" and bound < least <= milp.cost @ rough + 1e-9
    assert milp.cost @ rough - bound <= 0.5 * abs(milp.cost @ rough) + 1e-6
    assert milp.cost @ x == pytest.approx(least, abs=1e-6)
    assert highs.run(milp, time.monotonic(), OWN).status == "no_solution"


def test_a_search_deeper_than_its_stack_finds_the_same_optimum(monkeypatch):
    milp = Translator(random_network(1, 10, 8)[1]).translate().milp
    monkeypatch.setattr(branching, "_DEPTH", 3)
    status, x, _ = branching.search(milp, math.inf, 0.0)
    expected = highs.run(milp, math.inf, {"mip_rel_gap": 0.0})
    assert status == "optimal" and milp.cost @ x == pytest.approx(milp.cost @ expected.x, abs=1e-6)


def test_highs_takes_over_where_the_search_proves_nothing_or_does_not_apply():
    rows, ends = sparse.csr_array([[1.0, -1.0]]), (np.array([-np.inf]), np.array([2.5]))
    low, high, integer = np.zeros(2), np.array([1, np.inf]), np.array([True, False])
    endless = Milp(-np.ones(2), 0.0, rows, *ends, low, high, integer)
    assert highs.run(endless, math.inf, OWN).status == "unbounded"
    counted = replace(endless, high=np.array([9.0, 1.0]))
    assert highs.run(counted, math.inf, OWN).x.tolist() == [3, 1]
