"""A compiled dual simplex on a dense tableau, for programs that fit in the processor's cache.

The variables are the columns x and then the rows' values r = A·x, each with its bounds. The tableau
gives the basic ones, and in its last row the cost, as multiples of the others.

Nothing that is proved rests on the tableau, which gathers rounding errors. It only suggests
multipliers y, and for any y the rows as they were given show that

    cost >= min (cost - Aᵀ·y)·x + y·r        over the bounds of x and r
"""

from typing import NamedTuple

import numpy as np
from numba import njit

TOLERANCE = 1e-9
STUCK = -2  # what `optimise` returns in place of a row
FINISHED = -1
_LEAST_PIVOT = 1e-8

inner = njit(
    error_model="numpy",
    fastmath={"contract", "reassoc"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)


class Program(NamedTuple):
    """The matrix is stored by columns."""

    cost: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    entries: np.ndarray


@inner
def optimise(table: np.ndarray, order: np.ndarray, state: np.ndarray, cutoff: float) -> int:
    """Pivot until the point is feasible or costs ``cutoff``. Returns a row that cannot be kept.

    ``order`` names the variable of each column of the tableau, and then of each row. The three rows
    of ``state`` are the variables' values, and their lower and upper bounds. The cost comes last.
    """
    height, width = table.shape[0] - 1, table.shape[1]
    value, low, high, prices = state[0], state[1], state[2], table[height]
    for _ in range(3 * (height + width)):
        if value[-1] >= cutoff:
            return FINISHED
        leaving, steepest, way = -1, 0.0, 0.0
        for i in range(height):
            v = order[width + i]
            miss = max(low[v] - value[v], value[v] - high[v])
            if miss > TOLERANCE and miss * miss > steepest:
                length, row = 1.0, table[i]
                for k in range(width):
                    length += row[k] * row[k]
                if miss * miss > steepest * length:
                    leaving, steepest = i, miss * miss / length
                    way = miss if value[v] < low[v] else -miss
        if leaving < 0:
            return FINISHED
        # Harris's ratio test: of the columns that nearly tie, the largest pivot.
        row, reach, entering, largest = table[leaving], np.inf, -1, 0.0
        for choosing in range(2):
            for k in range(width):
                size, v = abs(row[k]), order[k]
                rises = (row[k] > 0) == (way > 0)
                if size > _LEAST_PIVOT and (value[v] < high[v] if rises else value[v] > low[v]):
                    price = prices[k] if rises else -prices[k]
                    if not choosing:
                        reach = min(reach, (max(price, 0.0) + 0.1 * TOLERANCE) / size)
                    elif price <= reach * size and size > largest:
                        entering, largest = k, size
        if entering < 0:
            return leaving
        v = order[width + leaving]
        _pivot(table, order, value, leaving, entering, way / row[entering])
        value[v] = low[v] if way > 0 else high[v]
    return STUCK


@inner
def _pivot(
    table: np.ndarray, order: np.ndarray, value: np.ndarray, out: int, into: int, step: float
) -> None:
    width, pivot = table.shape[1], table[out]
    scale = -1 / pivot[into]
    pivot[into] = -1.0
    for k in range(width):
        pivot[k] *= scale
    for i in range(len(table)):
        row = table[i]
        factor = row[into]
        if i != out and abs(factor) > 1e-14:
            value[order[width + i]] += factor * step
            row[into] = 0.0
            for k in range(width):
                row[k] += factor * pivot[k]
    value[order[into]] += step
    order[into], order[width + out] = order[width + out], order[into]


@inner
def proved(
    program: Program,
    table: np.ndarray,
    order: np.ndarray,
    state: np.ndarray,
    outcome: int,
    y: np.ndarray,
) -> float:
    """A bound on the cost after ``optimise``: ∞ if nothing is feasible, and −∞ without a proof."""
    width, low, high = table.shape[1], state[1], state[2]
    if outcome == STUCK:
        return -np.inf
    for i in range(len(y)):
        y[i] = 0.0
    sign = 1.0
    if outcome >= 0:  # the same argument without a cost, which ends in 0 > 0
        v = order[width + outcome]
        sign = -1.0 if state[0, v] < low[v] else 1.0
        y[v] = -sign
    for k in range(width):
        y[order[k]] = sign * table[outcome, k]
    total = 0.0
    for v in range(width, len(y) - 1):
        side = low[v] if y[v] > 0 else high[v]
        if abs(side) == np.inf:
            y[v] = 0.0
        else:
            total += y[v] * side
    for j in range(width):
        rest = program.cost[j] if outcome < 0 else 0.0
        for at in range(program.starts[j], program.starts[j + 1]):
            rest -= program.entries[at] * y[width + program.rows[at]]
        side = low[j] if rest > 0 else high[j]
        total += rest * (state[0, j] if abs(side) == np.inf and abs(rest) < TOLERANCE else side)
    if outcome < 0:
        return total
    return np.inf if total > 0.1 * TOLERANCE else -np.inf
