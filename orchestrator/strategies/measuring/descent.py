"""Local optima on a simulator that hands over its derivatives, by sequential linear programming."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from orchestrator.deciding.programs import Programs
from orchestrator.settings.sections import SolveSettings
from orchestrator.surrogates.pieces import Planes, Quantity
from orchestrator.task import Asking

STEPS = 30
_REACH = 0.4  # the first move limit, of inputs scaled to ±1
_SETTLED = 2e-3
_NEAR = 0.5  # of its scale: a limit further away is left out of a step
_PARTS = 4  # of a limit that is the worst of many, in a step
_STALLED = 0.95  # of a shortfall, if a step expects to leave so much
_KEPT = 1e-3  # an excess that the last step's curvature explains


@runtime_checkable
class Differentiates(Protocol):
    """A task that measures, and whose simulator is smooth but for taking the worst of its parts."""

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        """The limits and the costs, with scales over which they may be expected to vary."""

    @property
    def confined(self) -> np.ndarray:
        """Which inputs are decisions that a policy should keep near the optima's."""

    def tangents(self, point: np.ndarray, floors: np.ndarray, most: int) -> Planes:
        """At a scaled point, those of each quantity's ``most`` highest parts above its floor."""

    def landmarks(self) -> pd.DataFrame:
        """A typical instance, and then extreme ones that a policy should still decide well."""

    def starts(self, instance: pd.Series) -> pd.DataFrame:
        """Points for this instance that the simulator may be able to measure, the best first."""

    def obstacles(self, solve: SolveSettings) -> str:
        """For a user: why some landmarks have no acceptable decision, and what to change."""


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


def measured(task: Any, points: np.ndarray) -> Asking[np.ndarray]:
    """Each quantity's excess at scaled points. A row that could not be measured is all NaN."""
    inputs = task.ranges
    values = np.clip(inputs.centre + inputs.radius * points, inputs.low, inputs.high)
    return excess_of(task, (yield pd.DataFrame(values, columns=list(inputs.names))))


def excess_of(task: Any, labels: pd.DataFrame) -> np.ndarray:
    values = labels[[q.column for q in task.quantities]].to_numpy(float, na_value=np.nan)
    excess = np.column_stack([q.excess(v) for q, v in zip(task.quantities, values.T, strict=True)])
    return np.where(np.isfinite(excess).all(axis=1, keepdims=True), excess, np.nan)


def local_optima(
    task: Any,
    instances: pd.DataFrame,
    solve: SolveSettings,
    starts: np.ndarray | None = None,
    room: float = 0.0,
    until_feasible: bool = False,
) -> Asking[Descended]:
    """A start may be a point of another instance. An input's move limit halves when it turns back.

    ``room`` is kept from every limit, as a share of its scale. ``until_feasible`` ends a descent
    once it keeps the limits, or no longer nears them.
    """
    programs = Programs(task.problem(), task.ranges, task.quantities, solve)(instances)
    is_limit = np.array([quantity.kind == "limit" for quantity in task.quantities])
    if starts is None:
        starts = yield from _first_measurable(task, instances)
    points, count = starts.copy(), len(starts)
    excess, prices = np.full((count, len(is_limit)), np.nan), np.zeros((count, len(is_limit)))
    costs, moves = np.full(count, np.nan), np.zeros(points.shape)
    reach = np.full(points.shape, np.inf)
    reach[:, programs[0].free] = _REACH
    moving = np.flatnonzero(np.isfinite(points).all(axis=1))
    for step in range(STEPS):
        solutions = {}
        for row in moving.tolist():
            planes = task.tangents(points[row], np.where(is_limit, -_NEAR, -np.inf), _PARTS)
            here, box = points[row][None], points[row] + np.outer([-1, 1], reach[row])
            found = programs[row].solve(
                [planes.raised(room * is_limit)], (box[:1], box[1:]), here, elastic=True
            )
            if found and len(planes):
                solutions[row] = found
        if not solutions:
            break
        proposed = np.vstack([solution.points for solution in solutions.values()])
        results = yield from measured(task, proposed)
        for (row, solution), point, result in zip(
            solutions.items(), proposed, results, strict=True
        ):
            if np.isnan(result).any():
                reach[row], moves[row] = 0.4 * reach[row], np.minimum(reach[row], 1)
                continue
            move = np.where(np.isfinite(reach[row]), point - points[row], 0.0)
            turned, full = move * moves[row] < 0, np.abs(move) > 0.99 * reach[row]
            growth = 1.25 if step < STEPS // 2 else 0.8
            reach[row] *= np.where(turned, 0.5, np.where(full, growth, 0.85))
            before, after = (part[is_limit].max() + room for part in (excess[row], result))
            stalled = solution.shortfall > _STALLED * before
            done = until_feasible and (after < _KEPT or stalled)
            points[row], moves[row], excess[row] = point, move * (not done), result
            costs[row], prices[row] = solution.cost, solution.prices[0]
        moving = np.array(list(solutions))
        moving = moving[np.abs(moves[moving]).max(axis=1) > _SETTLED]
    shortfalls = np.nan_to_num(excess[:, is_limit].max(axis=1) + room, nan=np.inf, posinf=np.inf)
    points[np.isinf(shortfalls)] = np.nan
    return Descended(points, excess, costs, shortfalls, prices)


def _first_measurable(task: Any, instances: pd.DataFrame) -> Asking[np.ndarray]:
    found = np.full((len(instances), len(task.ranges.names)), np.nan)
    for row, (_, instance) in enumerate(instances.iterrows()):
        points = task.ranges.scaled(task.starts(instance))
        usable = np.isfinite((yield from measured(task, points))).all(axis=1)
        if usable.any():
            found[row] = points[usable.argmax()]
    return found
