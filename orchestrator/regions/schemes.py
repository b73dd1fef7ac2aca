"""The MILP back end: Gutina et al.'s iterations, each on the leaves that can still take part.

    adjust     allow 0, 1, 2, … changes         reliable   lower the half-side by 0.05 a step
    closest    double the distance              volume     halve the least volume of a leaf

A leaf too far away or too small for the level is left out. That holds only where one leaf must
contain the answer, so with cover "any" there is a single MILP.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.regions.formulation import Formulation, candidates
from orchestrator.regions.geometry import COUNT, CUBE, L2, VOLUME, cost
from orchestrator.regions.query import Answer, Query, Result
from orchestrator.solver import highs
from orchestrator.solver.result import Status

_GAP = 1e-7  # between the tangents and the true cost
_TIE = 1e-5  # a lead that the solver's tolerances cannot mistake for a tie
_OPTIONS = {"mip_rel_gap": 0.0, "mip_feasibility_tolerance": 1e-8}
_CUBE_LEVELS = 1 - 0.1 * np.arange(10)  # of the largest half-side, 0.5: the paper's steps of 0.05
_DISTANCE_LEVELS = 2.0 ** np.arange(-6, 2)  # of the range, times the mean weight
_FEATURE_HALVINGS, _MORE_HALVINGS = 3, 10  # of the volume: for each feature, and beyond those


@dataclass(frozen=True, eq=False)
class Iteration:
    """A scheme between two of its MILPs."""

    proved: float
    best: Answer | None = None
    number: int = 0
    level: float = math.nan
    leaves: int = 0
    done: bool = False

    def result(self, query: Query) -> Result:
        return query.result(self.best, self.proved, self.done)


def advance(query: Query, state: Iteration, seconds: float) -> Iteration:
    """Solve the next level. If time runs out, ``number`` stays as it was."""
    try:
        return _solve_level(query, state, time.monotonic() + seconds)
    except TimeoutError:
        return state


def _solve_level(query: Query, state: Iteration, deadline: float) -> Iteration:
    level, number = _next_level(query, state)
    gap, tie = _GAP * query.cost_unit, _TIE * query.vote_unit
    leaves = candidates(query, level + gap)
    ceiling = math.inf if query.space.kind == VOLUME else level + gap
    # Tolerances would pass a tie as a win. Other near misses are caught after the solve.
    lead = query.votes.need - query.forest.tie
    spare = np.where((lead > 0) & (lead < tie), tie, 0.0)
    model, best, bound = Formulation(query, leaves, spare, deadline), state.best, -math.inf
    while True:
        milp = model.milp(ceiling)
        outcome = highs.run(milp, deadline, _OPTIONS)
        finished = outcome.status in (Status.OPTIMAL, Status.INFEASIBLE)
        if outcome.status == Status.INFEASIBLE:
            bound = math.inf
        elif outcome.bound is not None:
            bound = max(bound, outcome.bound * query.cost_unit)
        if outcome.x is None:
            break
        answer = _answer(query, model, outcome.x)
        if answer is None:
            spare = 2 * spare + tie
            model = Formulation(query, leaves, spare, deadline)
            continue
        best = answer if best is None or answer.cost < best.cost else best
        seen, lower, upper, _ = model.read(outcome.x)
        if not finished or best.cost <= seen + gap or not model.add_tangents(lower, upper):
            break
    reached = math.inf if best is None else best.cost
    done = finished and (level == math.inf or reached <= level + 2 * gap)
    proved = max(state.proved, query.proved_by(level) if bound > level else bound)
    return replace(
        state,
        proved=proved,
        best=best,
        number=number if finished else state.number,
        level=level,
        leaves=len(leaves.tree),
        done=done,
    )


def _next_level(query: Query, state: Iteration) -> tuple[float, int]:
    """The first level of the scheme that is not refuted yet. The last is infinite."""
    space = query.space
    weights = space.weight[space.weight > 0]
    if space.any_leaf or not len(weights):
        levels = np.empty(0)
    elif space.kind == CUBE:
        levels = query.least_cost * _CUBE_LEVELS
    elif space.kind == VOLUME:
        halvings = np.arange(_FEATURE_HALVINGS * len(weights) + _MORE_HALVINGS)
        levels = math.log(2) * weights.mean() * halvings
    elif space.kind == COUNT:
        levels = np.concatenate([[0], np.cumsum(np.sort(weights))])[:-1]
    else:
        levels = (weights.mean() * _DISTANCE_LEVELS) ** (2 if space.kind == L2 else 1)
    levels = np.append(levels, np.inf)
    number = max(state.number, int(np.searchsorted(levels, state.proved)))
    level = float(levels[number])
    return min(level, state.best.cost) if state.best else level, number + 1


def _answer(query: Query, model: Formulation, solution: np.ndarray) -> Answer | None:
    """The solution moved exactly into the cell of its rules, if the forest accepts that cell."""
    cell = model.cell(solution)
    if np.any(cell[0] > cell[1]) or not query.accepts(cell):
        return None
    if not len(query.limits):
        return query.cheapest_in(cell)
    space, (seen, lower, upper, point) = query.space, model.read(solution)
    if not query.boxed:
        point = np.where(np.abs(point - space.origin) < 1e-7 * space.span, space.origin, point)
        point = np.clip(point, *cell)
        return Answer(cost(space, point), cell, point)
    lower, upper = np.clip([lower, upper], *cell)
    if space.kind == VOLUME:
        x = np.concatenate([lower, np.maximum(lower, upper)])
        return Answer(cost(space, x), cell, x, point)
    sides = 2 * -seen * space.weight * space.span
    return Answer(seen, cell, np.maximum((lower + upper - sides) / 2, lower), point)
