"""A checked question about a forest, and its answer in the user's terms."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from orchestrator.regions.forest import Forest, Votes
from orchestrator.regions.geometry import COUNT, CUBE, L2, VOLUME, Space, best_in
from orchestrator.regions.residual import Residual, affordable
from orchestrator.regions.walks import lead, widen
from orchestrator.solver.result import Status

_INSET = 1e-10  # of each range, so that an answer stays accepted when it is rounded on its way


@dataclass(frozen=True, eq=False)
class Result:
    """``bound`` is the proved limit on ``value``. Without an answer, the arrays are None."""

    status: Status
    value: float | None
    bound: float | None
    point: np.ndarray | None = None
    lower: np.ndarray | None = None
    """The box of ``reliable`` and ``volume``, both ends included; ``point`` is its centre."""
    upper: np.ndarray | None = None
    seconds: float = 0.0

    @property
    def solved(self) -> bool:
        return self.status.solved


@dataclass(frozen=True, eq=False)
class Answer:
    """A position, its cost, and a box around it that the forest accepts."""

    cost: float
    cell: np.ndarray
    position: np.ndarray
    centre: np.ndarray | None = None
    """Of a box, where side constraints decide how it is rounded."""


def best_of(answers: Iterable[Answer | None]) -> Answer | None:
    return min(filter(None, answers), key=lambda answer: answer.cost, default=None)


@dataclass(frozen=True, eq=False)
class Query:
    forest: Forest
    space: Space
    margin: float
    integer: np.ndarray
    rows: np.ndarray
    """Side constraints ``rows @ point <= limits``."""
    limits: np.ndarray
    _residuals: dict[float, Residual] = field(default_factory=dict, init=False, repr=False)

    @property
    def boxed(self) -> bool:
        return self.space.kind >= CUBE

    @cached_property
    def votes(self) -> Votes:
        """In a box an integer k stands for the values from k - 1/2 to k + 1/2."""
        votes = self.forest.votes._replace(need=self.forest.need(self.margin))
        if not (self.boxed and self.integer.any()):
            return votes
        nodes = votes.nodes.copy()
        snapped = self.integer[nodes["feature"]]
        nodes["cut"][snapped] = np.floor(nodes["cut"][snapped]) + 0.5
        return votes._replace(nodes=nodes)

    @cached_property
    def largest_tree(self) -> int:
        return int(np.diff(self.votes.roots, append=len(self.votes.nodes)).max())

    @property
    def least_cost(self) -> float:
        space = self.space
        return -0.5 / float(space.weight.max()) if space.kind == CUBE else 0.0

    @property
    def cost_unit(self) -> float:
        """The size that the weights give to a cost."""
        weight = float(self.space.weight.max()) or 1.0
        return weight ** {CUBE: -1, L2: 2}.get(self.space.kind, 1)

    @cached_property
    def vote_unit(self) -> np.ndarray:
        """For each rival, the size of a tree's vote. A regressor's is in the target's units."""
        most = self.votes.gain.max(axis=1)
        return np.where(most > 0, most / 2, 1.0)

    def value(self, cost: float) -> float:
        """A cost as the user counts it."""
        if self.space.kind == VOLUME:
            return math.exp(-cost)
        if self.space.kind == CUBE:
            return max(0.0, -cost)
        return math.sqrt(cost) if self.space.kind == L2 else cost

    def holds(self, point: np.ndarray) -> bool:
        """Whether a point keeps the side constraints."""
        room = 1e-9 * (np.abs(self.rows) @ self.space.span)
        return bool(np.all(self.rows @ point <= self.limits + room))

    def proved_by(self, level: float) -> float:
        """The least cost once a level is refuted. Changes of equal weight come in whole numbers."""
        weights = np.unique(self.space.weight[self.space.weight > 0])
        if self.space.kind == COUNT and len(weights) == 1 and level < math.inf:
            return float(weights[0] * (math.floor(level / weights[0] + 1e-12) + 1))
        return max(level, self.least_cost)

    def residual(self, level: float) -> Residual:
        """The forest as far as it matters within a level. The last one is kept."""
        found = self._residuals.get(level)
        if found is None:
            found = affordable(self.votes, self.space, level, self.largest_tree)
            self._residuals.clear()
            self._residuals[level] = found
        return found

    def stack(self) -> np.ndarray:
        """Room for a walk down one tree."""
        return np.empty(self.largest_tree + 1, dtype=np.int64)

    def accepts(self, box: np.ndarray) -> bool:
        return lead(self.votes, self.space, box, self.stack())[0] > 0

    def cheapest_in(self, box: np.ndarray) -> Answer:
        """The best answer that shares the leaves of an accepted box."""
        cell, x = widen(self.votes, self.space, box, self.stack()), np.empty(len(self.space.origin))
        return Answer(best_in(self.space, cell, x), cell, x)

    def result(self, best: Answer | None, proved: float, done: bool) -> Result:
        if best is None:
            if done:
                return Result(Status.INFEASIBLE, None, None)
            return Result(Status.NO_SOLUTION, None, self.value(proved))
        space, d, cell, x = self.space, len(self.space.span), best.cell, best.position
        inset = np.minimum(_INSET * space.span, (cell[1] - cell[0]) / 2) * ~space.whole[:d]
        floor = np.where(cell[0] > space.low, cell[0] + inset, cell[0])
        ceiling = np.where(cell[1] < space.high, cell[1] - inset, cell[1])
        status = Status.OPTIMAL if done else Status.FEASIBLE
        value = self.value(best.cost)
        bound = value if done else self.value(min(proved, best.cost))
        if not self.boxed:
            point = np.where(x == space.origin, x, np.clip(x, floor, ceiling))
            return Result(status, value, bound, point)
        top = x[d:] if space.kind == VOLUME else x + 2 * value * space.weight * space.span
        lower, upper = (np.clip(end, floor, ceiling) for end in (x[:d], top))
        lower = np.where(self.integer, np.minimum(np.floor(lower + 0.5), space.high - 0.5), lower)
        upper = np.where(self.integer, np.maximum(np.ceil(upper - 0.5), lower), upper)
        centre = (lower + upper) / 2 if best.centre is None else np.clip(best.centre, lower, upper)
        centre = np.where(self.integer, np.floor(centre), centre)
        return Result(status, value, bound, centre, lower, upper)
