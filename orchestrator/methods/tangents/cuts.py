"""Planes from a simulator's own tangents, added where decisions show that they are missing.

    decide ─► simulate ─► a tangent where a quantity lies above its planes ─► margins from the rest

There is no emulator, so the planes' own errors are all that the margins have to cover.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.contract.task import Task
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.programs import Programs
from orchestrator.methods.cutting import most_violated, with_cuts
from orchestrator.methods.edges import stretched
from orchestrator.methods.tangents.descent import Descended, measured
from orchestrator.runtime.asking import Asking, Step, Workers
from orchestrator.sections import Study
from orchestrator.surrogates.pieces import LearnedLimits, Piece, Planes

CUTTING_ROUNDS, ROUNDS = 10, 13  # the later ones are larger, and cut only the worst misses
_CUTTING_SHARE = 0.45  # of the simulations
_MISSED_COST = 2e-5  # the share of the cost that the planes of one quantity may miss
_TOLERANCES = (5e-5, 1e-2)  # of a limit's scale
_SAFETY = 2.0  # a margin, in the largest errors seen
_NEAR = 0.05  # of its scale: a limit's errors count from so near to it
_BOX = 0.05  # by how much a confined input may pass the optima's, of its scaled range
_CUTS_FOR_A_LIMIT, _CUTS_FOR_A_COST = 2, 12  # in a round
_COVERED = 1.5  # margins: after the cutting rounds, a smaller miss is left to the margin
_ROTATIONS = 3  # passes over the optima, after which a plane spares them all but for rounding
_BATCH = 64  # instances that a worker decides at a time


@dataclass(frozen=True)
class Tried:
    """Simulated decisions."""

    points: np.ndarray
    excess: np.ndarray

    def join(self, other: "Tried") -> "Tried":
        return Tried(np.vstack([self.points, other.points]), np.vstack([self.excess, other.excess]))


@dataclass(frozen=True)
class Cut:
    """The limits so far, and how the latest round's decisions fared."""

    limits: LearnedLimits
    tried: Tried
    prices: np.ndarray
    """A row for each decision."""
    cost: float
    unsolved: float
    rounds: int = 0


@dataclass(frozen=True)
class Tangents:
    task: Task
    study: Study
    optima: Descended
    simulations: int
    name: str = "tangents"

    def start(self) -> Cut:
        """A tangent for each quantity amid the optima that it binds, in a box around them all."""
        task, optima = self.task, self.optima
        points, count = optima.points, len(task.quantities)
        weights = optima.prices + 1e-12 * (np.arange(len(points)) == 0)[:, None]
        apart = ((points[:, None] - points) ** 2).sum(axis=2)
        homes, planes = (apart @ weights).argmin(axis=0), Planes.none(points.shape[1])
        for row in np.unique(homes):
            floors = np.where(homes == row, -np.inf, np.inf)
            planes = planes.join(task.tangents(points[row], floors, 1))
        low = np.where(task.confined, points.min(axis=0) - _BOX, -np.inf)
        high = np.where(task.confined, points.max(axis=0) + _BOX, np.inf)
        piece = Piece(low, high, planes, points[0])
        limits = LearnedLimits(task.ranges, task.quantities, (piece,), np.zeros(count))
        tried = Tried(points, optima.excess)
        return Cut(limits, tried, optima.prices, float(optima.costs.mean()), 0.0)

    def iterate(self, state: Cut, workers: Workers) -> Asking[Step[Cut]]:
        rng = derive_rng(self.study.seed, self.name, state.rounds)
        spent = np.interp(
            [state.rounds, state.rounds + 1], [0, CUTTING_ROUNDS, ROUNDS], [0, _CUTTING_SHARE, 1]
        )
        before, after = np.round(spent * self.simulations)
        count, landmarks = int(after - before), self.task.landmarks()
        cutting = state.rounds < CUTTING_ROUNDS
        instances = pd.concat([landmarks, stretched(self.task, count, rng)]).head(count)
        batches = [instances.iloc[at : at + _BATCH] for at in range(0, count, _BATCH)]
        made = workers.map(_decide, (self.task, self.study, state.limits), batches)
        points, prices, costs, solved = map(np.concatenate, zip(*made, strict=True))
        excess = yield from measured(self.task, points)
        known = np.isfinite(excess).all(axis=1)
        if solved.any():
            state = replace(state, prices=prices[solved], cost=float(costs[solved].mean()))
        state = replace(state, unsolved=1 - solved.sum() / count, rounds=state.rounds + 1)
        state = self.told(state, Tried(points[known], excess[known]), workers, cutting)
        broke = ~(excess[:, state.limits.is_limit] <= 0).all(axis=1)
        metrics = {
            "failure_rate": state.unsolved + (broke & solved).sum() / count,
            "unsolved": state.unsolved,
            "estimated_cost": state.cost,
            **state.limits.metrics(),
        }
        return Step(state, metrics, done=state.rounds >= ROUNDS)

    def told(self, state: Cut, new: Tried, workers: Workers, cutting: bool = False) -> Cut:
        """With tangents where these decisions need them, and margins for what is left."""
        limits, is_limit = state.limits, state.limits.is_limit
        priced = state.prices.mean(axis=0)
        allowed = _MISSED_COST * abs(state.cost) / np.maximum(priced, 1e-300)
        tolerances = np.where(is_limit, np.clip(allowed, *_TOLERANCES), allowed + 1e-9)
        # Later on, what the margins cover is left to them, since a cut moves the decisions.
        beyond = _errors(limits, new) / (
            tolerances if cutting else np.maximum(tolerances, _COVERED * limits.margins)
        )
        jobs = _wanted(beyond, is_limit)
        planes = limits.pieces[0].planes
        items = [(new.points[row], floors) for row, floors in jobs.items()]
        for found, (point, _) in zip(workers.map(_tangents, self.task, items), items, strict=True):
            needed = found.slopes @ point + found.offsets - tolerances[found.owners] / 2
            cuts = self._sparing(found, point, is_limit)
            planes = with_cuts(planes, cuts, np.tile(point, (len(cuts), 1)), needed)
        limits = replace(limits, pieces=(replace(limits.pieces[0], planes=planes),))
        tried = new if state.rounds <= CUTTING_ROUNDS else state.tried.join(new)
        errors = _errors(limits, tried).max(axis=0, initial=0.0)
        margins = errors + np.minimum((_SAFETY - 1) * errors, _NEAR) + 2 * tolerances
        if cutting:
            margins = 2 * tolerances
        return replace(
            state, limits=replace(limits, margins=np.where(is_limit, margins, 0.0)), tried=tried
        )

    def _sparing(self, planes: Planes, point: np.ndarray, is_limit: np.ndarray) -> Planes:
        """Rotated about their point until they cut off no optimum, as a saddle's tangent would."""
        spans, slopes = self.optima.points - point, planes.slopes.copy()
        heights = slopes @ point + planes.offsets
        ceilings = np.maximum(self.optima.excess, np.where(is_limit, -_NEAR, -np.inf))
        for _ in range(_ROTATIONS):
            for span, ceiling in zip(spans, ceilings[:, planes.owners], strict=True):
                over = np.maximum(heights + slopes @ span - ceiling, 0)
                slopes -= np.outer(over, span) / max(span @ span, 1.0)
        return Planes(slopes, heights - slopes @ point, planes.owners)


def _errors(limits: LearnedLimits, tried: Tried) -> np.ndarray:
    """By how much each quantity lies above its planes; 0 for a limit that is far all the same."""
    errors = tried.excess - limits.pieces[0].planes.excess(tried.points, len(limits.quantities))
    return errors * (~limits.is_limit | (tried.excess > -_NEAR - limits.margins))


def _wanted(beyond: np.ndarray, is_limit: np.ndarray) -> dict[int, np.ndarray]:
    """For the rows that a quantity misses by most, floors that ask for its tangent."""
    jobs: dict[int, np.ndarray] = {}
    for column in np.flatnonzero((beyond > 1).any(axis=0)):
        most = _CUTS_FOR_A_LIMIT if is_limit[column] else _CUTS_FOR_A_COST
        for row in most_violated(beyond[:, [column]], most)[0].tolist():
            jobs.setdefault(row, np.full(len(is_limit), np.inf))[column] = -np.inf
    return jobs


def _tangents(task: Task, job: tuple[np.ndarray, np.ndarray]) -> Planes:
    return task.tangents(*job, 1)


def _decide(
    job: tuple[Task, Study, LearnedLimits], instances: pd.DataFrame
) -> tuple[np.ndarray, ...]:
    """Points, prices, costs, and whether the limits left room. If not, the point is the nearest."""
    task, study, limits = job
    (piece,) = limits.tightened()
    box, near, found = (piece.low[None], piece.high[None]), piece.centre[None], []
    for program in Programs(task.problem(), task.ranges, task.quantities, study.solve)(instances):
        strict = program.solve([piece.planes], box, near)
        if solution := strict or program.solve([piece.planes], box, near, elastic=True):
            found.append((solution.points[0], solution.prices[0], solution.cost, bool(strict)))
    return tuple(map(np.array, zip(*found, strict=True)))
