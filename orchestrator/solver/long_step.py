"""The dual simplex of ``simplex.py`` with the bound-flipping ratio test, for large tableaus.

Where most columns have two bounds, one step moves many of them to their other bound and spares a
pivot for each. It also passes over pivots that are too small to divide by.
"""

import numpy as np
from numba import njit

from orchestrator.solver.simplex import FINISHED, STUCK, TOLERANCE

_LEAST_PIVOT = 1e-9  # of the length of its row; a smaller one may be the rounding error of a 0
_SOUND_PIVOT = 0.01  # of the largest one that the step could take instead

compiled = njit(cache=True, error_model="numpy", nogil=True, fastmath={"contract", "reassoc"})


@compiled
def optimise(table: np.ndarray, order: np.ndarray, state: np.ndarray) -> int:
    """Pivot until the point is feasible. The arguments and the result are those of ``simplex``."""
    height, width = table.shape[0] - 1, table.shape[1]
    value, low, high, prices = state[0], state[1], state[2], table[height]
    lengths, columns = np.ones(height + 1), np.empty(width, np.int64)
    slack, size, moves = np.empty(width), np.empty(width), np.empty(width)
    for i in range(height):
        for k in range(width):
            lengths[i] += table[i, k] * table[i, k]
    for _ in range(10 * (height + width)):
        leaving, steepest, way = -1, 0.0, 0.0
        for i in range(height):
            v = order[width + i]
            miss = max(low[v] - value[v], value[v] - high[v])
            if miss > TOLERANCE / 2 and miss * miss > steepest * lengths[i]:
                leaving, steepest = i, miss * miss / lengths[i]
                way = miss if value[v] < low[v] else -miss
        if leaving < 0:
            return FINISHED
        row, count, least = table[leaving], 0, _LEAST_PIVOT * np.sqrt(lengths[leaving])
        for k in range(width):
            v, rises = order[k], (row[k] > 0) == (way > 0)
            move = (high[v] if rises else low[v]) - value[v]
            if abs(row[k]) > least and move != 0:
                columns[count], size[count], moves[count] = k, abs(row[k]), move
                slack[count] = max(prices[k] if rises else -prices[k], 0.0)
                count += 1
        chosen = _ratio_test(slack[:count], size[:count], moves[:count], abs(way))
        if chosen < 0:
            return leaving
        entering, step = columns[chosen], slack[chosen] / size[chosen]
        if slack[chosen] == 0:  # a price of the wrong sign, within the tolerance
            prices[entering] = 0.0
        for at in range(count):
            if slack[at] + TOLERANCE / 10 < step * size[at] and abs(moves[at]) < np.inf:
                k = columns[at]
                value[order[k]] = high[order[k]] if moves[at] > 0 else low[order[k]]
                for i in range(height):
                    value[order[width + i]] += table[i, k] * moves[at]
        v = order[width + leaving]
        bound = low[v] if way > 0 else high[v]
        _pivot(table, order, value, lengths, leaving, entering, (bound - value[v]) / row[entering])
        value[v] = bound
    return STUCK


@compiled
def _ratio_test(slack: np.ndarray, size: np.ndarray, moves: np.ndarray, miss: float) -> int:
    """Pass Harris's groups of nearly equal ratios while flipping them leaves the row broken."""
    passed, chosen, largest = np.zeros(len(size), np.bool_), -1, 0.0
    while True:
        reach, best = np.inf, -1
        for at in range(len(size)):
            ratio = np.inf if passed[at] else (slack[at] + TOLERANCE / 20) / size[at]
            reach = min(reach, ratio)
        for at in range(len(size)):
            if slack[at] / size[at] <= reach and not passed[at]:
                passed[at], miss = True, miss - size[at] * abs(moves[at])
                best = at if best < 0 or size[at] > size[best] else best
        if best < 0:
            return -1 if miss > TOLERANCE / 4 else chosen
        largest = max(largest, size[best])
        chosen = best if size[best] >= _SOUND_PIVOT * largest else chosen
        if miss <= 0:
            return chosen


@compiled
def _pivot(
    table: np.ndarray,
    order: np.ndarray,
    value: np.ndarray,
    lengths: np.ndarray,
    out: int,
    into: int,
    step: float,
) -> None:
    """It keeps each row's squared length, by which the steepest edge is chosen."""
    width, scale = table.shape[1], -1 / table[out, into]
    table[out, into] = -1.0
    pivot = scale * table[out]
    for i in range(len(table)):
        row = table[i]
        if (factor := 1.0 if i == out else row[into]) != 0:
            value[order[width + i]] += factor * step
            row[into], length = 0.0, 1.0
            if i == out:
                row[:] = 0.0
            for k in range(width):
                row[k] += factor * pivot[k]
                length += row[k] * row[k]
            lengths[i] = length
    value[order[into]] += step
    order[into], order[width + out] = order[width + out], order[into]
