"""Planes from a simulator's own tangents, added where decisions show that they are missing.

    decide ─► simulate ─► a tangent where a quantity lies above its planes ─► margins from the rest

There is no emulator, so the planes' own errors are all that the margins have to cover. A limit has
no plane until a decision comes near it. The numbers are those of ``benchmarks/ac_dispatch.py``.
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
_MISSED_COST = 4e-6  # the share of the cost that the planes of one quantity may miss
_TOLERANCES = (5e-5, 1e-2)  # of a limit's scale
_MEMORY = 0.5  # the least share of its price that a limit keeps from one round to the next
_NEAR = 0.05  # of its scale: a limit's errors count from so near to it
_FAR = 0.25  # of its scale: a plane that binds so far from its limit is too high
_LOWERING = 1.5  # times what such a plane was too high by, since other decisions lie further out
_BOX = 0.03  # by how much a confined input may pass the optima's, of its scaled range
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
    stakes: np.ndarray
    """By quantity, the price that sets its tolerance."""
    prices: np.ndarray
    """By quantity, the mean over the decisions."""
    binding: np.ndarray
    """By quantity, the share of the decisions."""
    cost: float
    unsolved: float = 0.0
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
        near = optima.excess.max(axis=0) + np.ptp(optima.excess, axis=0) > -2 * _NEAR
        near |= [quantity.kind == "cost" for quantity in task.quantities]
        for row in np.unique(homes):
            floors = np.where(near & (homes == row), -np.inf, np.inf)
            planes = planes.join(task.tangents(points[row], floors, 1))
        low = np.where(task.confined, points.min(axis=0) - _BOX, -np.inf)
        high = np.where(task.confined, points.max(axis=0) + _BOX, np.inf)
        piece = Piece(low, high, planes, points[0])
        limits = LearnedLimits(task.ranges, task.quantities, (piece,), np.zeros(count))
        prices, cost = optima.prices, float(optima.costs.mean())
        fared = prices.max(axis=0), prices.mean(axis=0), (prices > 0).mean(axis=0)
        return Cut(limits, Tried(points, optima.excess), *fared, cost)

    def iterate(self, state: Cut, workers: Workers) -> Asking[Step[Cut]]:
        rng = derive_rng(self.study.seed, self.name, state.rounds)
        spent = np.interp(
            [state.rounds, state.rounds + 1], [0, CUTTING_ROUNDS, ROUNDS], [0, _CUTTING_SHARE, 1]
        )
        before, after = np.round(spent * self.simulations)
        count, landmarks = int(after - before), self.task.landmarks()
        cutting = state.rounds < CUTTING_ROUNDS
        instances = pd.concat([landmarks, stretched(self.task, count, rng)]).head(count)
        batches = np.array_split(np.arange(count), -(-count // _BATCH))
        job = (self.task, self.study, state.limits)
        made = workers.map(_decide, job, [instances.iloc[rows] for rows in batches])
        points, prices, costs, solved = map(np.concatenate, zip(*made, strict=True))
        excess = yield from measured(self.task, points)
        known = np.isfinite(excess).all(axis=1)
        if solved.any():
            fared = {"prices": prices[solved].mean(axis=0), "binding": (prices[solved] > 0).mean(0)}
            state = replace(state, cost=float(costs[solved].mean()), **fared)
        # A limit that leaves a landmark or a rare instance little room needs narrow margins too.
        stakes = [
            _MEMORY * state.stakes,
            prices.mean(axis=0),
            prices[: len(landmarks)].mean(axis=0),
        ]
        new = Tried(points[known], excess[known])
        binds = (prices > 0) & ((excess < -_FAR) | ~solved[:, None])
        state = replace(
            state,
            limits=_lowered(state.limits, new, binds[known]),
            stakes=np.max(stakes, axis=0),
            unsolved=1 - solved.sum() / count,
            rounds=state.rounds + 1,
        )
        state = self.told(state, new, workers, cutting)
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
        allowed = _MISSED_COST * abs(state.cost) / np.maximum(state.stakes, 1e-300)
        tolerances = np.where(is_limit, np.clip(allowed, *_TOLERANCES), allowed + 1e-9)
        # Later on, what the margins cover is left to them, since a cut moves the decisions.
        covered = tolerances if cutting else np.maximum(tolerances, _COVERED * limits.margins)
        limits = self._cut(limits, new, _errors(limits, new) / covered, tolerances, workers)
        tried = new if state.rounds <= CUTTING_ROUNDS else state.tried.join(new)
        margins = 2 * tolerances
        if not cutting and len(tried.points):
            # Beyond the largest error lies as much again as it is above the usual one.
            errors = _errors(limits, tried).clip(0)
            largest = errors.max(axis=0)
            margins = margins + largest + np.minimum(largest - np.median(errors, axis=0), _NEAR)
        return replace(
            state, limits=replace(limits, margins=np.where(is_limit, margins, 0.0)), tried=tried
        )

    def _cut(
        self,
        limits: LearnedLimits,
        new: Tried,
        beyond: np.ndarray,
        tolerances: np.ndarray,
        workers: Workers,
    ) -> LearnedLimits:
        """``beyond`` is each error in multiples of what needs no cut."""
        planes, is_limit = limits.pieces[0].planes, limits.is_limit
        # Of the decisions near a limit without planes, the nearest comes first.
        beyond = np.where(
            np.isinf(beyond), 2 + new.excess - new.excess.min(axis=0, initial=0), beyond
        )
        items = [(new.points[row], floors) for row, floors in _wanted(beyond, is_limit).items()]
        added = Planes.none(planes.slopes.shape[1])
        for found, (point, _) in zip(workers.map(_tangents, self.task, items), items, strict=True):
            found = found.take(found.slopes.any(axis=1) | is_limit[found.owners])
            needed = found.slopes @ point + found.offsets - tolerances[found.owners] / 2
            cuts, rivals = (
                self._sparing(found, point, is_limit),
                np.isin(added.owners, found.owners),
            )
            kept = with_cuts(added.take(rivals), cuts, np.tile(point, (len(cuts), 1)), needed)
            added = added.join(kept.take(slice(rivals.sum(), None)))
        return replace(limits, pieces=(replace(limits.pieces[0], planes=planes.join(added)),))

    def _sparing(self, planes: Planes, point: np.ndarray, is_limit: np.ndarray) -> Planes:
        """Rotated about their point until they cut off no optimum, as a saddle's tangent would."""
        spans, slopes = self.optima.points - point, planes.slopes.copy()
        heights = slopes @ point + planes.offsets
        ceilings = np.maximum(self.optima.excess, np.where(is_limit, -_NEAR, -np.inf))
        for _ in range(_ROTATIONS):
            for span, ceiling in zip(spans, ceilings[:, planes.owners], strict=True):
                over = heights + slopes @ span - ceiling
                slopes[over > 0] -= np.outer(over[over > 0], span) / max(span @ span, 1.0)
        return Planes(slopes, heights - slopes @ point, planes.owners)


def _lowered(limits: LearnedLimits, new: Tried, binds: np.ndarray) -> LearnedLimits:
    """The tangent of a concave limit lies above it, and can leave a narrow range no room.

    ``binds`` has shape (decisions, quantities), and marks where that may be so.
    """
    (piece,), binds = limits.pieces, binds & limits.is_limit
    planes, offsets = piece.planes, piece.planes.offsets.copy()
    rows = np.flatnonzero(binds.any(axis=0)[planes.owners])
    owners = planes.owners[rows]
    over = new.points @ planes.slopes[rows].T + offsets[rows] - new.excess[:, owners]
    offsets[rows] -= _LOWERING * (over * binds[:, owners]).max(axis=0, initial=0.0)
    return replace(limits, pieces=(replace(piece, planes=replace(planes, offsets=offsets)),))


def _errors(limits: LearnedLimits, tried: Tried) -> np.ndarray:
    """By how much each quantity lies above its planes; 0 for a limit that is far all the same."""
    errors = tried.excess - limits.pieces[0].planes.excess(tried.points, len(limits.quantities))
    return np.where(~limits.is_limit | (tried.excess > -_NEAR - limits.margins), errors, 0.0)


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
    (piece,), found = limits.tightened(), []
    programs = Programs(task.problem(), task.ranges, task.quantities, study.solve)
    under = ([piece.planes], (piece.low[None], piece.high[None]), piece.centre[None])
    prepared = programs.prepared(piece)
    for program in programs(instances):
        strict = program.solve(*under, prepared=prepared)
        if solution := strict or program.solve(*under, elastic=True, prepared=prepared):
            found.append((solution.points[0], solution.prices[0], solution.cost, bool(strict)))
    return tuple(map(np.array, zip(*found, strict=True)))
