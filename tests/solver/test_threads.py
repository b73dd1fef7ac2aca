"""The user's program may run HiGHS too, with any number of threads, before or after."""

from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from orchestrator import solve
from orchestrator.solver.bounding import lowest_values
from orchestrator.solver.matrix import LinearProgram


def users_own(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVars(1, np.zeros(1), np.ones(1))
    return highs.run() == highspy.HighsStatus.kOk


def by_matrix():
    rows, bounds = (np.array([0.25]), np.ones(1)), (np.zeros(1), np.ones(1))
    return LinearProgram(np.ones(1), np.ones((1, 1)), rows, bounds).solve()[0]


def by_bounding():
    return lowest_values(np.ones((1, 1)), sparse.csr_array([[-1.0]]), np.array([-0.25]))[0]


def by_pyomo():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.row, m.cost = pyo.Constraint(expr=m.x >= 0.25), pyo.Objective(expr=m.x)
    return solve(m).objective


@pytest.mark.parametrize("door", [by_matrix, by_bounding, by_pyomo])
@pytest.mark.parametrize("user_first", [True, False])
def test_the_users_threads_and_ours_do_not_get_in_each_others_way(door, user_first):
    def program():
        assert not user_first or users_own(2)
        for _ in range(2):
            assert door() == pytest.approx(0.25)
            assert users_own(2)

    with ThreadPoolExecutor(1) as fresh:  # HiGHS keeps a pool for each thread
        fresh.submit(program).result()
