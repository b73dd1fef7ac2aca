import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from orchestrator.solver.dense import DenseLp


def program(rng, width=30, planes=400):
    """Tangents of a ball, some of them twice, under sparse equalities. Some columns are free."""
    many = rng.normal(size=(planes, width))
    many[::8] = many[1::8]
    few = sparse.random_array((5, width), density=0.3, rng=rng, format="csr")
    cost = rng.normal(size=width) * (rng.random(width) < 0.8)
    ends = np.where(rng.random(width) < 0.2, np.inf, rng.random(width))
    return cost, few, many, ends


@pytest.mark.parametrize("seed", range(6))
def test_cold_and_warm_answers_are_those_of_highs(seed):
    rng = np.random.default_rng(seed)
    cost, few, many, ends = program(rng)
    lp, start, outcomes = DenseLp(cost, few, many), None, set()
    for shift in (0.0, 0.3, 1.0, 5.0):
        sides, room = 0.1 * shift * rng.normal(size=5), 2 + shift * rng.normal(size=len(many)) / 2
        low, high = np.r_[-ends, sides, room - np.inf], np.r_[ends, sides, room]
        start = start or lp.warm_start(low, high)
        peer = linprog(cost, many, room, few, sides, np.column_stack([-ends, ends]))
        outcomes.add(peer.status)
        for vertex in (lp.solve(low, high), lp.solve(low, high, start)):
            assert (vertex is None) == (peer.status == 2)
            if vertex is not None:
                assert cost @ vertex.x == pytest.approx(peer.fun, abs=1e-7)
                assert (many @ vertex.x - room).max() < 1e-8
                assert few @ vertex.x == pytest.approx(sides, abs=1e-8)
                assert vertex.prices[:5] == pytest.approx(abs(peer.eqlin.marginals), abs=1e-6)
    assert outcomes == {0, 2}
