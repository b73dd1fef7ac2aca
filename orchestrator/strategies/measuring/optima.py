"""Optimal decisions on the emulator, by sequential linear programming with move limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.data.scenarios import periods_of
from orchestrator.deciding.program import Program, Solution
from orchestrator.learning.emulation.emulator import Emulator

_STEPS = 14
_SETTLED = 3e-3  # a move, of inputs scaled to ±1
_NEAREST_LIMITS = 24  # linearised in each step, or twice the decisions if that is more
_WHOLE_STEPS = (0, 1, 2, 4, 7)  # in the others the integers stay, which leaves a linear program
_STRETCH = 1.2


@dataclass(frozen=True)
class Optima:
    """A row for each period of each instance, with an equal share of its cost.

    A point is NaN where the problem's own constraints allow none.
    """

    points: np.ndarray
    costs: np.ndarray
    shortfalls: np.ndarray
    prices: np.ndarray

    @property
    def feasible(self) -> np.ndarray:
        return self.shortfalls < 1e-6

    def take(self, rows: np.ndarray) -> "Optima":
        return Optima(*(part[rows] for part in vars(self).values()))


def stretched(task: Any, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Instances with more weight on the edges and corners, where failures gather."""
    drawn = task.instances(max(count, 1000), rng)
    if not len(drawn.columns):
        return pd.DataFrame(index=range(count))
    some, middle = drawn.head(count), drawn.median()
    wider = (middle + _STRETCH * (some - middle)).clip(drawn.min(), drawn.max(), axis=1)
    return wider.assign(**some.loc[:, (drawn % 1 == 0).all()])


def enough(task: Any, points: int) -> int:
    """Instances that give so many points, and some to spare as an instance's periods are alike."""
    return math.ceil(points / periods_of(task) ** 0.85)


def best_optima(
    emulator: Emulator,
    programs: Sequence[Program],
    margins: np.ndarray,
    known: np.ndarray,
    rng: np.random.Generator,
) -> Optima:
    """The better of two descents: from the nearest of the known optima, and from elsewhere."""
    instances = np.concatenate([program.instance for program in programs])
    count, periods = len(instances), len(programs[0].instance)
    given = np.delete(np.arange(instances.shape[1]), programs[0].free)
    starts = rng.uniform(-1, 1, (2, *instances.shape))
    if len(known):
        apart = ((instances[:, None, given] - known[None, :, given]) ** 2).sum(axis=2)
        starts[0] = known[np.argmin(apart + 1e-9 * rng.random(apart.shape), axis=1)]
        starts[1, ::2] = known[rng.integers(len(known), size=len(starts[1, ::2]))]
    if periods > 1:  # their pieces leave no choice, so a second valley would be of no use
        return descend(emulator, programs, margins, starts[0])
    found = descend(emulator, [*programs] * 2, margins, np.concatenate(starts))
    units = np.tile([program.cost_unit for program in programs], 2)
    merit = np.nan_to_num(found.costs + 1e3 * units * found.shortfalls, nan=np.inf)
    return found.take(merit.reshape(2, count).argmin(axis=0) * count + np.arange(count))


def descend(
    emulator: Emulator, programs: Sequence[Program], margins: np.ndarray, starts: np.ndarray
) -> Optima:
    """An input's move limit is halved when it turns back, so curved optima are found too."""
    if not programs:
        return Optima(starts, np.empty(0), np.empty(0), np.empty((0, len(margins))))
    periods, dimensions = programs[0].instance.shape
    starts = starts.reshape(len(programs), periods, dimensions)
    states: list[Solution | None] = [p.nearest(s) for p, s in zip(programs, starts, strict=True)]
    points = np.array([s.points if s else np.nan * starts[0] for s in states])
    reach, moves = np.full(points.shape, 0.4), np.zeros(points.shape)
    costs, shortfalls = np.full(points.shape[:2], np.nan), np.full(points.shape[:2], np.inf)
    prices = np.zeros((len(points), periods, len(margins)))
    is_cost = np.array([q.kind == "cost" for q in emulator.quantities], dtype=bool)[emulator.owners]
    width = min(max(_NEAREST_LIMITS, 2 * len(programs[0].free)) + is_cost.sum(), len(is_cost))
    moving = np.flatnonzero([state is not None for state in states])
    for step in range(_STEPS):
        if not len(moving):
            break
        flat = points[moving].reshape(-1, dimensions)
        heights = emulator.branches(flat) + margins[emulator.owners]
        nearest = np.argsort(np.where(is_cost, -np.inf, -heights), axis=1)[:, :width]
        at = np.repeat(np.arange(len(flat)), width)
        planes = emulator.tangents(flat, at, nearest.ravel()).raised(margins)
        for place, row in enumerate(moving.tolist()):
            program, whole, span = programs[row], step in _WHOLE_STEPS, reach[row].copy()
            span[:, program.free] += 1.001 * program.steps * program.milp.integer[program.columns]
            own = range(place * periods, (place + 1) * periods)
            solution = program.solve(
                [planes.take(slice(i * width, (i + 1) * width)) for i in own],
                (points[row] - span, points[row] + span),
                points[row],
                elastic=True,
                integers_of=None if whole else states[row],
            )
            move = solution.points - points[row] if solution else 0 * span
            turned, full = move * moves[row] < 0, np.abs(move) > 0.99 * reach[row]
            reach[row] *= np.where(turned, 0.45, np.where(full, 1.2 if step < 8 else 0.9, 0.8))
            moves[row] = move
            if solution:
                states[row], points[row], prices[row] = solution, solution.points, solution.prices
                costs[row], shortfalls[row] = solution.cost / periods, solution.shortfall
        moving = moving[np.abs(moves[moving]).max(axis=(1, 2)) > _SETTLED]
    each = prices.reshape(costs.size, len(margins))
    return Optima(points.reshape(-1, dimensions), costs.ravel(), shortfalls.ravel(), each)
