"""The exact optimum of the unit commitment, hour by hour.

Only start costs tie the hours together. And once an hour's commitment is fixed, the features of a
unit's loss move along a line with that unit's own output, so its estimate is linear in pieces of
that output alone. So each commitment of each hour is dispatched by itself, and the day is the
cheapest cycle through those costs.
"""

import numpy as np
import pandas as pd

from ..simulator.system import Fleet
from .commitments import TOLERANCE_MW, can_serve, every_commitment, fuel_lines, lattice, net_demand
from .dispatch import dispatch_all
from .pieces import Pieces, linear_pieces, lines_of, root
from .problem import DIRECTION, RESERVE, Method, Solution, origins

_AT_ONCE = 2000  # dispatches whose pieces are in memory together


def solve_by_hours(
    fleet: Fleet,
    blocks: int,
    hours: pd.DataFrame,
    method: Method,
    allowed: np.ndarray | bool = True,
) -> Solution:
    """``allowed`` is hours × the rows of ``every_commitment``."""
    on, net, demand = every_commitment(fleet), net_demand(hours), hours["demand_mw"].to_numpy()
    costs = np.full((len(hours), len(on)), np.inf)
    serving = can_serve(fleet, on, net, method.full_reserve) & allowed
    hour, commitment = np.nonzero(serving)
    outputs = np.empty((len(hour), len(fleet)))
    for first in range(0, len(hour), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        costs[hour[part], commitment[part]], outputs[part] = dispatch(
            fleet, blocks, on[commitment[part]], net[hour[part]], demand[hour[part]], method
        )
    for unmet in np.flatnonzero(np.isinf(costs).all(axis=1)):
        return Solution("infeasible", unmet_hour=int(unmet))
    total, path = cheapest_cycle(fleet, on, costs)
    return Solution("optimal", outputs[commitment == path[hour]], total, total)


def dispatch(
    fleet: Fleet,
    blocks: int,
    on: np.ndarray,
    net_mw: np.ndarray,
    demand_mw: np.ndarray,
    method: Method,
) -> tuple[np.ndarray, np.ndarray]:
    """For each commitment and load: the least running and shedding cost, and the outputs."""
    row, unit = np.nonzero(on)
    least = fleet.min_mw[unit]
    pieces = Pieces(np.arange(len(unit)), least, np.maximum(fleet.caps(on)[on], least))
    for block in range(1, blocks):
        pieces = pieces.cut(fleet.max_mw[unit[pieces.line]] * block / blocks)
    level = slope = np.zeros(len(pieces.line))
    if method.surrogate is not None:
        starts = origins(fleet, on, net_mw, demand_mw)[on]
        pieces = linear_pieces(method.surrogate, starts, DIRECTION, pieces)
        pieces = pieces.cut(root(*lines_of(method.surrogate, starts, DIRECTION, pieces)))
        level, slope = lines_of(method.surrogate, starts, DIRECTION, pieces)
        positive = level + slope * (pieces.low + pieces.high) / 2 > 0
        level, slope = level * positive, slope * positive
        if method.reserve:
            spare = starts[pieces.line, RESERVE] + TOLERANCE_MW
            pieces, kept = pieces.where_positive(level + spare, slope)
            level, slope = level[kept], slope[kept]

    owner = unit[pieces.line]
    block = (blocks * (pieces.low + pieces.high) / 2 / fleet.max_mw[owner]).astype(int)
    slopes, levels = (c[owner, np.minimum(block, blocks - 1)] for c in fuel_lines(fleet, blocks))
    price = method.price_per_mw
    table = np.column_stack(
        [pieces.low, pieces.high, levels + price * level, slopes + price * slope]
    )
    order = np.lexsort([pieces.low, pieces.line])
    outputs = np.zeros(on.shape)
    costs, outputs[on] = dispatch_all(
        table[order],
        np.searchsorted(pieces.line[order], np.arange(len(unit) + 1)),
        np.searchsorted(row, np.arange(len(on) + 1)),
        np.array(net_mw, dtype=float),
    )
    return costs, outputs


def cheapest_cycle(fleet: Fleet, on: np.ndarray, costs: np.ndarray) -> tuple[float, np.ndarray]:
    """The total and each hour's commitment. A free start bounds the cycles through each end."""
    bounds = _forward(fleet, costs, np.zeros(len(on)))[-1]
    best, path = np.inf, np.zeros(len(costs), dtype=int)
    for last in np.argsort(bounds, kind="stable"):
        if bounds[last] >= best:
            break
        totals = _forward(fleet, costs, np.where(np.arange(len(on)) == last, 0, np.inf))
        if totals[-1, last] < best:
            best, path[-1] = totals[-1, last], last
            for hour in range(len(costs) - 1, 0, -1):
                starts = (on[path[hour]] & ~on) @ fleet.start_cost
                path[hour - 1] = np.argmin(totals[hour - 1] + starts)
    return float(best), path


def _forward(fleet: Fleet, costs: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The least cost up to each hour and commitment, given the costs before the first hour.

    Start costs add up over the groups of units, so the best predecessor is found a group at a time.
    """
    totals, shape = np.empty(costs.shape), lattice(fleet)
    for hour in range(len(costs)):
        reach = (totals[hour - 1] if hour else before).reshape(shape).copy()
        for axis, group in enumerate(fleet.groups):
            running = reach.swapaxes(0, axis)
            for count in range(len(group), 0, -1):
                running[count - 1] = np.minimum(running[count - 1], running[count])
            for count in range(len(group)):
                started = running[count] + fleet.start_cost[group[0]]
                running[count + 1] = np.minimum(running[count + 1], started)
        totals[hour] = reach.ravel() + costs[hour]
    return totals
