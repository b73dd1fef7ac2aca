"""Optimal decisions on the emulator, by sequential linear programming with move limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.deciding.program import Program
from orchestrator.methods import slp
from orchestrator.methods.emulator.gp.emulator import Emulator
from orchestrator.surrogates.pieces import Planes

# Few steps, as the emulator's own error soon outweighs what more of them would gain.
_MOVE_LIMITS = slp.MoveLimits(
    14, turned=0.45, inside=0.8, early=1.2, late=0.9, growing=8, settled=3e-3
)
_NEAREST_LIMITS = 24  # linearised in each step, or twice the decisions if that is more
_FEASIBLE = 1e-6  # scales: a shortfall that the solver's tolerance explains
_SHORTFALL_PRICE = 1e3  # in the largest cost coefficients, so that a feasible optimum always wins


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
        return self.shortfalls < _FEASIBLE

    def take(self, rows: np.ndarray) -> "Optima":
        return Optima(*(part[rows] for part in vars(self).values()))


def best_optima(
    emulator: Emulator,
    programs: Sequence[Program],
    margins: np.ndarray,
    known: np.ndarray,
    rng: np.random.Generator,
    twice: bool = True,
) -> Optima:
    """The better of two descents: from the nearest of the known optima, and from elsewhere.

    ``margins`` has shape (quantities,), and ``known`` has shape (optima, inputs).
    """
    instances = np.concatenate([program.instance for program in programs])
    count, periods = len(instances), len(programs[0].instance)
    given = np.delete(np.arange(instances.shape[1]), programs[0].free)
    starts = rng.uniform(-1, 1, (2, *instances.shape))
    if len(known):
        apart = ((instances[:, None, given] - known[None, :, given]) ** 2).sum(axis=2)
        starts[0] = known[np.argmin(apart + 1e-9 * rng.random(apart.shape), axis=1)]
        starts[1, ::2] = known[rng.integers(len(known), size=len(starts[1, ::2]))]
    if periods > 1 or not twice:  # pieces over periods leave no choice of valley
        return descend(emulator, programs, margins, starts[0])
    found = descend(emulator, [*programs] * 2, margins, np.concatenate(starts))
    units = np.tile([program.cost_unit for program in programs], 2)
    merit = np.nan_to_num(found.costs + _SHORTFALL_PRICE * units * found.shortfalls, nan=np.inf)
    return found.take(merit.reshape(2, count).argmin(axis=0) * count + np.arange(count))


def descend(
    emulator: Emulator, programs: Sequence[Program], margins: np.ndarray, starts: np.ndarray
) -> Optima:
    """A local optimum for each program. ``starts`` has shape (programs · periods, inputs)."""
    if not programs:
        return Optima(starts, np.empty(0), np.empty(0), np.empty((0, len(margins))))
    periods, dimensions = programs[0].instance.shape
    descents = []
    for program, start in zip(programs, starts.reshape(-1, periods, dimensions), strict=True):
        nearest = program.nearest(start)
        descents.append(slp.Descent.at(program, nearest.points if nearest else np.nan * start))
    is_cost = ~emulator.is_limit[emulator.owners]
    width = min(max(_NEAREST_LIMITS, 2 * len(programs[0].free)) + is_cost.sum(), len(is_cost))

    def linearise(numbers: list[int]) -> list[list[Planes]]:
        points = np.concatenate([descents[number].points for number in numbers])
        heights = emulator.branches(points) + margins[emulator.owners]
        nearest = np.argsort(np.where(is_cost, -np.inf, -heights), axis=1)[:, :width]
        at = np.repeat(np.arange(len(points)), width)
        planes = emulator.tangents(points, at, nearest.ravel()).raised(margins)
        each = [planes.take(slice(i * width, (i + 1) * width)) for i in range(len(points))]
        return [each[first : first + periods] for first in range(0, len(each), periods)]

    next(slp.descend(descents, _MOVE_LIMITS, linearise), None)  # it asks for no label
    ends = [one.solution for one in descents]
    unpriced = np.zeros((periods, len(margins)))
    return Optima(
        points=np.concatenate([one.points for one in descents]),
        costs=np.repeat([end.cost / periods if end else np.nan for end in ends], periods),
        shortfalls=np.repeat([end.shortfall if end else np.inf for end in ends], periods),
        prices=np.concatenate([end.prices if end else unpriced for end in ends]),
    )
