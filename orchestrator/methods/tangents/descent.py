"""Local optima on a simulator that hands over its derivatives, by sequential linear programming."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.contract.task import Task
from orchestrator.deciding.program import Solution
from orchestrator.deciding.programs import Programs
from orchestrator.methods import slp
from orchestrator.runtime.asking import Asking
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import Planes

STEPS = 30  # each is a simulation; PGLib's cases settle in 15 to 25
_MOVE_LIMITS = slp.MoveLimits(
    STEPS, turned=0.5, inside=0.85, early=1.25, late=0.8, growing=STEPS // 2, settled=2e-3
)
_NEAR = 0.5  # of its scale: a limit further away is left out of a step
_PARTS = 4  # of a limit that is the worst of many, in a step
_PROBE = 2e-3  # of a scaled input: the step that tests a start
_NO_GAIN = 1e-5  # of the cost, in that step; the linear pieces of a curved cost explain 3e-6
_AT_HAND = 0.05  # of its scale: the limits that count in that step
_STALLED = 0.95  # of a shortfall, if a step expects to leave so much
_KEPT = 1e-3  # scales: an excess that the last step's curvature explains


@dataclass(frozen=True)
class Descended:
    """A row for each instance. Where no start could be measured, the point is NaN."""

    points: np.ndarray
    excess: np.ndarray
    costs: np.ndarray
    shortfalls: np.ndarray
    """The largest excess of a limit, with the room that was asked for."""
    prices: np.ndarray

    @property
    def feasible(self) -> np.ndarray:
        return self.shortfalls < _KEPT

    def take(self, rows: np.ndarray) -> "Descended":
        return Descended(*(part[rows] for part in vars(self).values()))


def measured(task: Task, points: np.ndarray) -> Asking[np.ndarray]:
    """Each quantity's excess at scaled points of shape (rows, inputs). An unmeasured row is NaN."""
    return excess_of(task, (yield task.ranges.unscaled(points)))


def excess_of(task: Task, labels: pd.DataFrame) -> np.ndarray:
    values = labels[[q.column for q in task.quantities]].to_numpy(float, na_value=np.nan)
    sign, bound, scale = np.array([(q.sign, q.bound, q.scale) for q in task.quantities]).T
    excess = sign * (values - bound) / scale
    return np.where(np.isfinite(excess).all(axis=1, keepdims=True), excess, np.nan)


def local_optima(
    task: Task,
    instances: pd.DataFrame,
    solve: SolveSettings,
    starts: np.ndarray | None = None,
    room: float = 0.0,
    until_feasible: bool = False,
    own_starts: bool = False,
) -> Asking[Descended]:
    """``starts`` has shape (instances, inputs), and may be the points of other instances.

    ``room`` is kept from every limit, as a share of its scale. ``until_feasible`` ends a descent
    once it keeps the limits, or no longer nears them. If the starts are the task's own, one that
    is an optimum stays as it is.
    """
    programs = Programs(task.problem(), task.ranges, task.quantities, solve)(instances)
    is_limit = np.array([quantity.kind == "limit" for quantity in task.quantities])
    if starts is None:
        starts, own_starts = (yield from first_measurable(task, instances)), True
    descents = [slp.Descent.at(p, start[None]) for p, start in zip(programs, starts, strict=True)]
    excess = np.full((len(starts), len(is_limit)), np.nan)

    def tangents(one: slp.Descent, near: float) -> Planes:
        planes = task.tangents(one.points[0], np.where(is_limit, -near, -np.inf), _PARTS)
        # A flat plane under a cost only keeps a policy's decisions clear of a limit.
        return planes.take(planes.slopes.any(axis=1) | is_limit[planes.owners]).raised(
            room * is_limit
        )

    def linearise(numbers: list[int]) -> list[list[Planes]]:
        found = (tangents(descents[number], _NEAR) for number in numbers)
        return [[planes] if len(planes) else [] for planes in found]

    optimal = []
    for number, one in enumerate(descents if own_starts else ()):
        if np.isfinite(one.points).all() and (
            solution := _stationary(one, tangents(one, _AT_HAND))
        ):
            one.solution, one.done = solution, True
            optimal.append(number)
    if optimal:
        excess[optimal] = yield from measured(task, starts[optimal])

    def review(steps: dict[int, Solution]) -> Asking[tuple[set[int], set[int]]]:
        results = yield from measured(task, np.vstack([step.points for step in steps.values()]))
        standing, ended = set(), set()
        for (number, step), result in zip(steps.items(), results, strict=True):
            if np.isnan(result).any():
                continue
            before, after = (part[is_limit].max() + room for part in (excess[number], result))
            if until_feasible and (after < _KEPT or step.shortfall > _STALLED * before):
                ended.add(number)
            standing.add(number)
            excess[number] = result
        return standing, ended

    yield from slp.descend(descents, _MOVE_LIMITS, linearise, review)
    points = np.vstack([one.points for one in descents])
    costs = np.array([one.solution.cost if one.solution else np.nan for one in descents])
    prices = np.zeros(excess.shape)
    for row, one in zip(prices, descents, strict=True):
        row[:] = one.solution.prices[0] if one.solution else 0.0
    shortfalls = np.nan_to_num(excess[:, is_limit].max(axis=1) + room, nan=np.inf, posinf=np.inf)
    points[np.isinf(shortfalls)] = np.nan
    return Descended(points, excess, costs, shortfalls, prices)


def _stationary(one: slp.Descent, planes: Planes) -> Solution | None:
    """The point with its prices, if it keeps the limits and no short step gains much."""
    if not len(planes):
        return None
    here, there = (
        one.program.solve(
            [planes], (one.points - span, one.points + span), one.points, elastic=True
        )
        for span in (np.where(np.isinf(one.reach), np.inf, size) for size in (0.0, _PROBE))
    )
    if here is None or there is None or here.shortfall > _KEPT or there.shortfall > 0:
        return None
    optimal = here.cost - there.cost <= _NO_GAIN * abs(here.cost)
    return replace(there, points=one.points, cost=here.cost) if optimal else None


def first_measurable(task: Task, instances: pd.DataFrame) -> Asking[np.ndarray]:
    """The best start of each instance, or NaN."""
    starts = [task.ranges.scaled(task.starts(instance)) for _, instance in instances.iterrows()]
    found = np.full((len(instances), len(task.ranges.names)), np.nan)
    for rank in range(max(map(len, starts))):
        rows = [n for n, own in enumerate(starts) if rank < len(own) and np.isnan(found[n, 0])]
        if rows:
            points = np.array([starts[row][rank] for row in rows])
            usable = np.isfinite((yield from measured(task, points))).all(axis=1, keepdims=True)
            found[rows] = np.where(usable, points, np.nan)
    return found
