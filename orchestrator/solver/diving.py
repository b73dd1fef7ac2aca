"""A compiled depth-first search from one node of a MILP, with a tableau for each open branch.

An integer that can be rounded without breaking a row is never branched on. That is every neuron
whose output is already right. The others are ranked by how far rounding would break their rows,
times what mending such a break has cost before.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from orchestrator.solver.simplex import TOLERANCE, Program, inner, optimise, proved

_RELIABLE = 2  # branchings on an integer, before which both sides are tried out
_SLIP = 1e-7  # by how much a proof may fall short of the tableau's cost
_LEAST_BREAK = 1e-3  # of a row, so that a tiny one does not make an integer look dear to mend


class Stack(NamedTuple):
    """A node at each depth; see ``simplex.optimise``."""

    tables: np.ndarray
    orders: np.ndarray
    states: np.ndarray
    origins: np.ndarray  # the parent's bound, and the integer, side and break of the branching


class Record(NamedTuple):
    """What all dives have found."""

    best: np.ndarray  # the variables, with the cost last
    floor: np.ndarray  # one number: the least bound of a closed node
    history: np.ndarray  # integers × sides × (summed cost of a unit of break, count)


@njit(cache=True, error_model="numpy", nogil=True, no_cfunc_wrapper=True)
def dive(
    program: Program, integers: np.ndarray, stack: Stack, record: Record, nodes: int, cutoff: float
) -> tuple[int, bool]:
    """From the node at depth 0, until so many nodes are done or a better solution is found.

    Returns the number of open nodes on the stack, and whether the last one's proof has failed.
    """
    (tables, orders, states, origins), top = stack, 0
    point, breaks = np.empty(states.shape[2]), np.empty((len(integers), 2))
    while top >= 0 and nodes > 0 and top < len(tables) - 1:
        nodes -= 1
        table, order, state, origin = tables[top], orders[top], states[top], origins[top]
        outcome = optimise(table, order, state, cutoff)
        bound = proved(program, table, order, state, outcome, point)
        if bound == -np.inf or bound < min(state[0, -1], cutoff) - _SLIP:
            return top + 1, True
        if origin[3] > 0:
            n, side = int(origin[1]), int(origin[2])
            _note(record.history, n, side, origin[0], bound, cutoff, origin[3])
        if max(bound, state[0, -1]) >= cutoff:
            record.floor[0], top = min(record.floor[0], bound), top - 1
            continue
        if _rounded(program, integers, state, point, breaks):
            for v in range(len(point)):
                record.best[v] = point[v]
            record.floor[0] = min(record.floor[0], bound)
            return top, False
        chosen, near = _choose(integers, stack, top, record.history, breaks, cutoff)
        _copy(stack, top)
        for depth in range(top, top + 2):
            side = near if depth > top else 1 - near
            _restrict(states[depth], integers[chosen], side)
            origins[depth, 0], origins[depth, 1] = bound, chosen
            origins[depth, 2], origins[depth, 3] = side, breaks[chosen, side]
        top += 1
    return top + 1, False


@inner
def _rounded(
    program: Program, integers: np.ndarray, state: np.ndarray, point: np.ndarray, breaks: np.ndarray
) -> bool:
    """Round what can be rounded. For the rest, by how much down and up would break a row."""
    width, whole = len(program.cost), True
    for v in range(len(point)):
        point[v] = state[0, v]
    for n in range(len(integers)):
        j, x = integers[n], point[integers[n]]
        breaks[n, 0] = breaks[n, 1] = 0.0
        if abs(x - np.rint(x)) <= TOLERANCE:
            point[j] = np.rint(x)
            continue
        for side in range(2):
            move = np.floor(x) + side - x
            breaks[n, side] = abs(move * program.cost[j])
            for at in range(program.starts[j], program.starts[j + 1]):
                v = width + program.rows[at]
                moved = point[v] + move * program.entries[at]
                breaks[n, side] = max(breaks[n, side], state[1, v] - moved, moved - state[2, v])
        side = 1 if breaks[n, 1] < breaks[n, 0] else 0
        if breaks[n, side] > 2 * TOLERANCE:
            whole = False
            continue
        point[j], breaks[n, 0], breaks[n, 1] = np.floor(x) + side, 0.0, 0.0
        for at in range(program.starts[j], program.starts[j + 1]):
            point[width + program.rows[at]] += (point[j] - x) * program.entries[at]
    return whole


@inner
def _choose(
    integers: np.ndarray,
    stack: Stack,
    top: int,
    history: np.ndarray,
    breaks: np.ndarray,
    cutoff: float,
) -> tuple[int, int]:
    """The integer to branch on, and the side that promises the lower cost."""
    chosen, near, most, before = 0, 0, -1.0, stack.states[top, 0, -1]
    for n in range(len(integers)):
        if not breaks[n, 0]:
            continue
        for side in range(2):
            if history[n, side, 1] < _RELIABLE:
                _copy(stack, top)
                state = stack.states[top + 1]
                _restrict(state, integers[n], side)
                outcome = optimise(stack.tables[top + 1], stack.orders[top + 1], state, cutoff)
                after = np.inf if outcome >= 0 else state[0, -1]
                _note(history, n, side, before, after, cutoff, breaks[n, side])
        down = breaks[n, 0] * (history[n, 0, 0] / history[n, 0, 1] + 1e-6)
        up = breaks[n, 1] * (history[n, 1, 0] / history[n, 1, 1] + 1e-6)
        if down * up > most:
            chosen, near, most = n, 1 if up < down else 0, down * up
    return chosen, near


@inner
def _note(
    history: np.ndarray, n: int, side: int, before: float, after: float, cutoff: float, size: float
) -> None:
    """Costs are scaled to about 1, which stands in for that of an infeasible side."""
    rise = min(after, cutoff, before + 1) - before
    history[n, side, 0] += max(rise, 0.0) / max(size, _LEAST_BREAK)
    history[n, side, 1] += 1


@inner
def _restrict(state: np.ndarray, j: int, up: int) -> None:
    state[2 - up, j] = np.floor(state[0, j]) + up


@inner
def _copy(stack: Stack, top: int) -> None:
    """To the next depth."""
    for arrays in (stack.tables, stack.states):
        for i in range(arrays.shape[1]):
            source, target = arrays[top, i], arrays[top + 1, i]
            for k in range(len(source)):
                target[k] = source[k]
    for k in range(stack.orders.shape[1]):
        stack.orders[top + 1, k] = stack.orders[top, k]
