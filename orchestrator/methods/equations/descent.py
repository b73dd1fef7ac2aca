"""Moving all equations together, by Adam, for the cost of their decisions.

The loss is that cost, plus a penalty on how far the decisions lie beyond the teacher's limits. An
array of equations has shape (equations, inputs + 1), and a row means row · (scaled point, 1) ≤ 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from orchestrator.contract.task import Task
from orchestrator.deciding.program import Program
from orchestrator.deciding.programs import Programs
from orchestrator.methods.edges import enough, stretched
from orchestrator.methods.equations.barrier import Barrier, work
from orchestrator.methods.interface import Teacher
from orchestrator.sections import SolveSettings

_POINTS, _FEWEST_INSTANCES = 192, 6  # that are decided in each step
_MOST_WORK = 6e7  # operations of one Newton step over all of them: about 10 ms
_COST_PLANES = 24  # of each output in the cost; the policy itself keeps them all
_NEWTON_STEPS = 5  # at most, between two steps of Adam
_MOMENTUM, _MEMORY = 0.2, 0.02  # the weights of the latest gradient in Adam's two means
_CLIPPED = 4  # times the 80th percentile: an instance near a tie has a huge gradient
_IDLE_SPREAD = 0.15  # counted for an input that the decisions hardly vary, as one at its bound
_FELT = 4  # limits at each decision, the nearest; they count as planes until it has moved
_BEND = 0.5  # so a move of √(width / this) needs new planes; limits bend about a tenth as much
_THINNING = 0.5  # of the steps, by which the equations are down to their terms
# The barrier keeps a decision μ / price from a limit. That hides one as cheap as a voltage's, which
# only saves some losses, and draws a facet away from its place.
_FOR_FACETS = 2e-3  # times the schedules' barriers
_STILL = 1e-6  # of a scaled input, which the solver's tolerance explains


@dataclass(frozen=True)
class Schedule:
    """Each pair goes from its first value to its second, geometrically. Distances are in scaled
    inputs, and costs in a program's largest coefficient."""

    steps: int
    rate: tuple[float, float]
    barrier: tuple[float, float]
    penalty: tuple[float, float]
    """For each unit of distance beyond a limit. About one decision in so many stays beyond."""
    width: tuple[float, float]
    """The distance over which the penalty sets in."""

    def at(self, step: int) -> list[float]:
        pairs, share = (self.rate, self.barrier, self.penalty, self.width), step / self.steps
        return [first * (last / first) ** share for first, last in pairs]


ROUGH = Schedule(150, (2e-2, 2e-3), (2e-3, 2e-4), (4, 10), (1e-2, 2e-3))
THOROUGH = Schedule(900, (1e-2, 1e-4), (1e-3, 1e-5), (4, 30), (5e-3, 2e-4))
POLISH = Schedule(150, (3e-4, 3e-5), (2e-5, 5e-6), (30, 60), (2e-4, 1e-4))


class Descent:
    """Instances at the edges of their ranges, and their decisions under the latest equations."""

    def __init__(
        self,
        task: Task,
        solve: SolveSettings,
        teacher: Teacher,
        optima: np.ndarray,
        most: int,
        rng: np.random.Generator,
        faceted: bool = False,
    ) -> None:
        """``optima`` are scaled decisions of the full policy, and ``most`` counts equations.

        A ``faceted`` teacher is a policy's own planes or rules, which no tangent cuts into. Its
        equations gain no terms, and keep those on inputs that no optimum moves.
        """
        self.faceted, self._sharpness = faceted, _FOR_FACETS if faceted else 1.0
        self._moves = (np.ptp(optima, axis=0) > _STILL) | (not faceted)
        self.teacher, limits = teacher, teacher.limits
        self.by_design = bool(task.call_plan.unknowns)
        self.make = Programs(task.problem(), limits.inputs, limits.quantities, solve)
        planes = limits.pieces[0].planes
        heights, used = optima @ planes.slopes.T + planes.offsets, []
        for quantity in np.flatnonzero(~limits.is_limit):
            if len(own := np.flatnonzero(planes.owners == quantity)):
                times = np.bincount(heights[:, own].argmax(axis=1), minlength=len(own))
                used += own[
                    np.argsort(-times)[: min(_COST_PLANES, np.count_nonzero(times))]
                ].tolist()
        self._cost = planes.take(np.array(used, dtype=int))
        self.programs = self.make(stretched(task, enough(task, _POINTS), rng))
        affordable = int(_MOST_WORK / work(self.programs[0], len(used) + most))
        self.programs = self.programs[: max(affordable, _FEWEST_INSTANCES)]
        # A program too large for the budget of work takes fewer steps.
        self.pace = (
            min(_MOST_WORK / work(self.programs[0], len(used) + most) / _FEWEST_INSTANCES, 1.0)
            ** 0.5
        )
        self._barrier = Barrier(self.programs, self._cost)
        self.free = self.programs[0].free
        self.centre, self.spread = optima.mean(axis=0), optima.std(axis=0) + _IDLE_SPREAD
        every = np.arange(len(limits.quantities))
        slopes = teacher.slopes(np.tile(self.centre, (len(every), 1)), every)
        lengths = np.linalg.norm(slopes[:, self.free], axis=1) + 0.1 * np.linalg.norm(
            slopes, axis=1
        )
        self.steepness = np.where(limits.is_limit, lengths + 1e-9, np.inf)
        """Of each limit, in scales for each unit of distance."""

    def with_instances(self, programs: list[Program]) -> None:
        """Learn from these too, in place of as many others."""
        count = min(len(programs), len(self.programs) // 4)
        self.programs = self.programs[count:] + programs[:count]
        self._barrier = Barrier(self.programs, self._cost)

    def decisions(self, equations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and how far each lies beyond each limit."""
        self._barrier.solve(equations, ROUGH.barrier[1] * self._sharpness, 40)
        return self._points, distances(self.teacher, self.steepness, self._points)

    def loss(self, equations: np.ndarray) -> float:
        beyond = self.decisions(equations)[1].max(axis=1, initial=0)
        return float(
            self._barrier.costs.mean() + ROUGH.penalty[0] * beyond.sum() / len(self.programs)
        )

    def usage(self, equations: np.ndarray) -> np.ndarray:
        self.decisions(equations)
        return self._barrier.usage(len(equations))

    def run(
        self, equations: np.ndarray, schedule: Schedule, terms: int, sides_only: bool = False
    ) -> np.ndarray:
        """The equations keep at most so many terms. With ``sides_only`` their coefficients stay."""
        if not len(equations):
            return equations
        steps = max(round(schedule.steps * self.pace), 1)
        # About the typical decision and in the inputs' spreads, a step in any entry does as much.
        into = np.diag(np.append(self.spread, 1.0))
        into[:-1, -1] = self.centre
        back = np.linalg.inv(into)
        rows = equations @ into
        lengths = np.linalg.norm(rows[:, :-1] / self.spread, axis=1, keepdims=True) + 1e-12
        rows, (mean, square) = rows / lengths, np.zeros((2, *rows.shape))
        live, most = rows != 0, int((rows[:, :-1] != 0).sum(axis=1).max())
        live[:, :-1] |= not self.faceted and (most > terms or terms >= len(self.centre))
        live[:, -1] = True
        nearest = _NearestLimits(self.teacher, self.steepness, self._points.shape)
        for step in range(steps):
            rate, barrier, penalty, width = schedule.at(step * schedule.steps // steps)
            left = max(1 - step / (_THINNING * steps), 0.0) if step < steps - 1 else 0.0
            allowed = terms + round(max(most - terms, 0) * left**3)
            small = np.argsort(np.argsort(-np.abs(rows[:, :-1]), axis=1), axis=1) >= allowed
            live[:, :-1] &= ~small
            rows = rows * live
            self._barrier.solve(
                rows @ back, barrier * self._sharpness, _NEWTON_STEPS if step else 40
            )
            gradient = self._gradient(len(rows), penalty, width, nearest) @ back.T * live
            gradient[:, :-1] *= self._moves & (not sides_only)
            mean += _MOMENTUM * (gradient - mean)
            square += _MEMORY * (gradient**2 - square)
            size = np.sqrt(square / (1 - (1 - _MEMORY) ** (step + 1)))
            rows = rows - rate * mean / (size + 1e-3 * size.max() + 1e-300)
        return (rows * live) @ back * (lengths if sides_only else 1)

    @property
    def _points(self) -> np.ndarray:
        return self._barrier.points.reshape(-1, len(self.centre))

    def _gradient(
        self, count: int, penalty: float, width: float, nearest: "_NearestLimits"
    ) -> np.ndarray:
        """The penalty is on the soft maximum of each point's distances."""
        beyond = nearest.at(self._points, np.sqrt(width / _BEND))
        weights = softmax(beyond / width, axis=1) * expit(beyond.max(axis=1, keepdims=True) / width)
        slopes = penalty * np.einsum("pl,pli->pi", weights, nearest.slopes)
        each = self._barrier.gradients(slopes.reshape(self._barrier.points.shape), count)
        each = np.nan_to_num(each, posinf=0, neginf=0)
        sizes = np.linalg.norm(each, axis=(1, 2)) + 1e-300
        most = _CLIPPED * penalty * np.quantile(sizes, 0.8)
        return (each * np.minimum(most / sizes, 1)[:, None, None]).mean(axis=0)


def distances(teacher: Teacher, steepness: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each point lies beyond each quantity's limit. A cost counts as far within it."""
    is_limit = teacher.limits.is_limit
    return np.where(is_limit, teacher.excess(points) / np.where(is_limit, steepness, 1), -1e3)


class _NearestLimits:
    """Each decision's nearest limits as planes, since the teacher takes most of a step's time."""

    def __init__(self, teacher: Teacher, steepness: np.ndarray, shape: tuple[int, ...]) -> None:
        self._teacher, self._steepness = teacher, steepness
        felt = min(_FELT, len(steepness))
        self._anchors, self._beyond = np.full(shape, np.inf), np.zeros((shape[0], felt))
        self.slopes = np.zeros((shape[0], felt, shape[1]))

    def at(self, points: np.ndarray, drift: float) -> np.ndarray:
        """The distances beyond them, with shape (points, limits)."""
        moved = np.flatnonzero(np.linalg.norm(points - self._anchors, axis=1) > drift)
        if len(moved):
            felt, there = self._beyond.shape[1], points[moved]
            beyond = distances(self._teacher, self._steepness, there)
            limits = np.argsort(-beyond, axis=1)[:, :felt]
            slopes = self._teacher.slopes(np.repeat(there, felt, axis=0), limits.ravel())
            self.slopes[moved] = slopes.reshape(*limits.shape, -1) / self._steepness[limits, None]
            self._anchors[moved] = there
            self._beyond[moved] = np.take_along_axis(beyond, limits, axis=1)
        return self._beyond + np.einsum("pli,pi->pl", self.slopes, points - self._anchors)
