"""Local optima on a simulator that hands over its derivatives, by sequential linear programming."""

from dataclasses import dataclass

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
    excess = np.column_stack([q.excess(v) for q, v in zip(task.quantities, values.T, strict=True)])
    return np.where(np.isfinite(excess).all(axis=1, keepdims=True), excess, np.nan)


def local_optima(
    task: Task,
    instances: pd.DataFrame,
    solve: SolveSettings,
    starts: np.ndarray | None = None,
    room: float = 0.0,
    until_feasible: bool = False,
) -> Asking[Descended]:
    """``starts`` has shape (instances, inputs), and may be the points of other instances.

    ``room`` is kept from every limit, as a share of its scale. ``until_feasible`` ends a descent
    once it keeps the limits, or no longer nears them.
    """
    programs = Programs(task.problem(), task.ranges, task.quantities, solve)(instances)
    is_limit = np.array([quantity.kind == "limit" for quantity in task.quantities])
    if starts is None:
        starts = yield from _first_measurable(task, instances)
    descents = [slp.Descent.at(p, start[None]) for p, start in zip(programs, starts, strict=True)]
    excess = np.full((len(starts), len(is_limit)), np.nan)

    def linearise(numbers: list[int]) -> list[list[Planes]]:
        floors = np.where(is_limit, -_NEAR, -np.inf)
        found = (task.tangents(descents[n].points[0], floors, _PARTS) for n in numbers)
        return [[planes.raised(room * is_limit)] if len(planes) else [] for planes in found]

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


def _first_measurable(task: Task, instances: pd.DataFrame) -> Asking[np.ndarray]:
    found = np.full((len(instances), len(task.ranges.names)), np.nan)
    for row, (_, instance) in enumerate(instances.iterrows()):
        points = task.ranges.scaled(task.starts(instance))
        usable = np.isfinite((yield from measured(task, points))).all(axis=1)
        if usable.any():
            found[row] = points[usable.argmax()]
    return found
