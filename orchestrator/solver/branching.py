"""Our own branch and bound, for a small MILP whose integers are a network's neurons.

Cuts and heuristics do little for such a program, and a node costs HiGHS many times what it costs
on a dense tableau. The open node with the least bound is searched next, by a short dive.
A dive goes on while there is no solution, or if only the stack's depth has stopped it.
"""

import heapq
import math
import time
from functools import cache
from itertools import count

import numpy as np
from scipy import sparse

from orchestrator.solver.diving import Record, Stack, dive
from orchestrator.solver.milp import Milp
from orchestrator.solver.result import Status
from orchestrator.solver.simplex import TOLERANCE, Program

_DIVE = 100  # nodes; more as the queue grows, which then stays small
_DEPTH = 48
_CELLS = 150_000  # of a tableau
_FAR = 1e5  # where a column starts whose cost falls without a bound
_MISS = 1e-7  # of a row, by a solution
_PATIENCE = 20  # failed proofs, and one more for as many dives

Node = tuple[float, int, np.ndarray]  # a bound, a serial number, and the binaries' ends
Outcome = tuple[Status, np.ndarray | None, float]
NOTHING: Outcome = (Status.NO_SOLUTION, None, -math.inf)


def suits(milp: Milp) -> bool:
    """Whether the program is small, and all its integers are binary."""
    ends = np.append(milp.low[milp.integer], milp.high[milp.integer])
    binary = len(ends) > 0 and np.isin(ends, (0, 1)).all()
    return bool(binary and 0 < math.prod(milp.matrix.shape) <= _CELLS)


@cache
def load_kernel() -> None:
    """Compile the search, or load it from numba's cache, on a toy."""
    one, matrix = np.ones(1), sparse.csr_array([[1.0]])
    search(Milp(one, 0.0, matrix, 0 * one, one, 0 * one, one, one > 0), math.inf, 0.0)


def search(milp: Milp, deadline: float, gap: float) -> Outcome:
    """The status, the best solution and the bound of a scaled program.

    It gives up if rounding errors spoil too many proofs, or with no solution in half the time.
    """
    columns, integers = milp.matrix.tocsc(), np.flatnonzero(milp.integer)
    starts, rows = (part.astype(np.int64) for part in (columns.indptr, columns.indices))
    program = Program(milp.cost.astype(float), starts, rows, columns.data.astype(float))
    stack = _slack_basis(milp)
    best = np.full(stack.states.shape[2], np.inf)
    record = Record(best, np.full(1, np.inf), np.zeros((len(integers), 2, 2)))
    root = [part[0].copy() for part in stack[:3]]
    numbers, cutoff, patience = count(), math.inf, float(_PATIENCE)
    waiting = [(-math.inf, next(numbers), root[2][1:, integers].astype(np.int8))]
    deepest, stop = None, (time.monotonic() + deadline) / 2
    while waiting and waiting[0][0] < cutoff and patience > 0 and time.monotonic() < stop:
        lowest, number, ends = _taken(waiting, deepest)
        _load(stack, root, integers, ends, lowest)
        nodes = _DIVE + len(waiting) // _DIVE if number else 1
        left, spoilt = dive(program, integers, stack, record, nodes, cutoff)
        opened = [
            (origin[0], state[1:, integers].astype(np.int8))
            for state, origin in zip(stack.states[:left], stack.origins, strict=False)
        ]
        patience += 1 / _PATIENCE - spoilt
        if not number:  # a child's tableau is still the root's, and every later dive starts there
            if spoilt:
                return NOTHING
            root = [part[0].copy() for part in stack[:3]]
        elif spoilt:
            lowest, ends = opened.pop()
            opened += [(lowest, half) for half in _halves(ends)]
        for lowest, ends in opened:
            heapq.heappush(waiting, (lowest, number := next(numbers), ends))
        deepest = number if opened and (best[-1] == math.inf or left == _DEPTH) else None
        if best[-1] < math.inf:
            stop = deadline
            cutoff = best[-1] - max(gap * abs(best[-1] + milp.offset), TOLERANCE)
    lowest = waiting[0][0] if waiting else math.inf
    bound, done = min(lowest, record.floor[0]) + milp.offset, lowest >= cutoff
    if best[-1] == math.inf:
        return Status.INFEASIBLE if done else Status.NO_SOLUTION, None, bound
    x = np.clip(best[: len(milp.cost)], milp.low, milp.high)
    values = milp.matrix @ x
    miss = np.maximum(milp.row_low - values, values - milp.row_high).max(initial=0)
    if max(miss, milp.cost @ x - best[-1]) > _MISS:
        return NOTHING
    return Status.OPTIMAL if done else Status.FEASIBLE, x, bound


def _taken(waiting: list[Node], number: int | None) -> Node:
    """The node with that number, or else the one with the least bound."""
    if number is None:
        return heapq.heappop(waiting)
    node = waiting.pop([node[1] for node in waiting].index(number))
    heapq.heapify(waiting)
    return node


def _halves(ends: np.ndarray) -> list[np.ndarray]:
    """A node without a proof, split on its first open binary. With none, it is tried again."""
    if not len(open_ := np.flatnonzero(ends[0] < ends[1])):
        return [ends]
    halves = [ends.copy(), ends.copy()]
    halves[0][:, open_[0]], halves[1][:, open_[0]] = 0, 1
    return halves


def _slack_basis(milp: Milp) -> Stack:
    """With each column at its cheaper bound, the start is dual feasible."""
    height, width = milp.matrix.shape
    size = width + height + 1
    stack = Stack(
        np.empty((_DEPTH, height + 1, width)),
        np.empty((_DEPTH, size), dtype=np.int64),
        np.empty((_DEPTH, 3, size)),
        np.zeros((_DEPTH, 4)),
    )
    low, high = milp.low, milp.high
    stack.tables[0, :-1], stack.tables[0, -1] = milp.matrix.toarray(), milp.cost
    stack.orders[0] = np.arange(size)
    stack.states[0, 0, :width] = np.where(
        np.isfinite(end := np.where(milp.cost < 0, high, low)), end, -_FAR * np.sign(milp.cost)
    )
    stack.states[0, 1] = np.concatenate([low, milp.row_low, [-np.inf]])
    stack.states[0, 2] = np.concatenate([high, milp.row_high, [np.inf]])
    return stack


def _load(
    stack: Stack, root: list[np.ndarray], integers: np.ndarray, ends: np.ndarray, bound: float
) -> None:
    """The root's tableau with a node's bounds, so that rounding errors gather for one dive only."""
    stack.tables[0], stack.orders[0], stack.states[0] = root
    state, (free, basic) = stack.states[0], np.split(root[1], [root[0].shape[1]])
    state[1:, integers], stack.origins[0] = ends, (bound, 0.0, 0.0, 0.0)
    state[0, free] = np.clip(state[0, free], state[1, free], state[2, free])
    state[0, basic] = root[0] @ state[0, free]
