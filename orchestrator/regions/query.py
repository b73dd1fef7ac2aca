"""A checked question about a forest, and its answer in the user's terms."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from orchestrator.errors import InputError
from orchestrator.regions.forest import Forest, Votes
from orchestrator.regions.geometry import CUBE, L2, VOLUME, Space, best_in
from orchestrator.solver.result import Status

Feature: TypeAlias = int | str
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
class Query:
    forest: Forest
    space: Space
    margin: float
    integer: np.ndarray
    rows: np.ndarray
    """Side constraints ``rows @ point <= limits``."""
    limits: np.ndarray

    @property
    def boxed(self) -> bool:
        return self.space.kind >= CUBE

    @cached_property
    def votes(self) -> Votes:
        """In a box an integer k stands for the values from k - 1/2 to k + 1/2."""
        votes = self.forest.votes._replace(need=self.forest.need(self.margin))
        if not (self.boxed and self.integer.any()):
            return votes
        snapped = np.floor(votes.threshold) + 0.5
        return votes._replace(
            threshold=np.where(self.integer[votes.feature], snapped, votes.threshold)
        )

    @cached_property
    def largest_tree(self) -> int:
        return int(np.diff(self.votes.roots, append=len(self.votes.feature)).max())

    @property
    def least_cost(self) -> float:
        space = self.space
        return -0.5 / float(space.weight.max()) if space.kind == CUBE else 0.0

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

    def position(self, cell: np.ndarray) -> tuple[float, np.ndarray]:
        """The least cost within an accepted box, and where it lies."""
        x = np.empty(len(self.space.origin))
        return best_in(self.space, cell, x), x

    def result(
        self, cell: np.ndarray | None, proved: float, done: bool, x: np.ndarray | None = None
    ) -> Result:
        """From an accepted box and a proved least cost; ``x`` overrides the cheapest position."""
        if cell is None:
            if done:
                return Result(Status.INFEASIBLE, None, None)
            return Result(Status.NO_SOLUTION, None, self.value(proved))
        cost, position = self.position(cell)
        space, d = self.space, len(self.space.span)
        inset = np.minimum(_INSET * space.span, (cell[1] - cell[0]) / 2) * ~space.whole[:d]
        floor = np.where(cell[0] > space.low, cell[0] + inset, cell[0])
        ceiling = np.where(cell[1] < space.high, cell[1] - inset, cell[1])
        position = position if x is None else x
        status = Status.OPTIMAL if done else Status.FEASIBLE
        value, bound = self.value(cost), self.value(cost if done else min(proved, cost))
        if not self.boxed:
            point = np.where(position == space.origin, position, np.clip(position, floor, ceiling))
            return Result(status, value, bound, point)
        side = 2 * value * space.weight * space.span
        ends = position[:d], position[d:] if space.kind == VOLUME else position + side
        lower, upper = (np.clip(end, floor, ceiling) for end in ends)
        lower = np.where(self.integer, np.minimum(np.floor(lower + 0.5), space.high - 0.5), lower)
        upper = np.where(self.integer, np.maximum(np.ceil(upper - 0.5), lower), upper)
        centre = (lower + upper) / 2
        return Result(
            status, value, bound, np.where(self.integer, centre // 1, centre), lower, upper
        )


def pose(
    forest: Forest,
    kind: int,
    bounds: Any,
    start: Any = None,
    cover: str = "leaf",
    margin: float = 0.0,
    fixed: Sequence[Feature] | Mapping[Feature, float] = (),
    integer: Sequence[Feature] = (),
    weights: Any = None,
    constraints: tuple[Any, Any] | None = None,
) -> Query:
    """Check a query's arguments."""
    if cover not in ("any", "leaf"):
        raise InputError(f"cover must be 'any' or 'leaf', not {cover!r}")
    if not (isinstance(margin, numbers.Real) and 0 <= float(margin) < math.inf):
        raise InputError(f"margin must be a finite number, 0 or more, not {margin!r}")
    axes, boxed = _Axes(forest.trees.n_features, forest.trees.names), kind >= CUBE
    low, high = axes.bounds(bounds)
    span = np.where(high > low, high - low, 1.0)
    weight = axes.weights(weights)
    whole = np.zeros(axes.count, dtype=bool)
    whole[axes.positions(integer, "integer")] = True
    origin = low.copy() if boxed else axes.vector(start, "start")
    if not boxed:
        axes.within(origin, low, high, whole, "start")
    held = axes.positions(fixed, "fixed")
    if isinstance(fixed, Mapping):
        values = np.where(whole, np.ceil(low), low)
        values[held] = _numbers(list(fixed.values()), "fixed")
        axes.within(values, low, high, whole, "the fixed value")
        low[held] = high[held] = values[held]
    elif boxed and held:
        raise InputError("fixed must give each feature its value, as in {0: 1.5}")
    else:
        low[held] = high[held] = origin[held]
    low, high = np.where(whole, np.ceil(low), low), np.where(whole, np.floor(high), high)
    for j in np.flatnonzero(low > high):
        raise InputError(f"the bounds of integer feature {axes.name(j)} hold no integer")
    clearance = span * margin * forest.rule_margin
    if boxed:
        weight = np.where(high > low, weight, 0.0)
        if not weight.any():
            raise InputError("every feature is fixed or has no weight, so there is no box to grow")
        low, high = np.where(whole, np.nextafter(low - 0.5, np.inf), low), high + 0.5 * whole
        span = np.where(high > low, high - low, 1.0)
        origin = np.concatenate([low, high]) if kind == VOLUME else low.copy()
    steps = np.zeros(len(origin), dtype=bool) if boxed else whole
    any_leaf = boxed and cover == "any" and not clearance.any()
    space = Space(kind, any_leaf, origin, steps, low, high, span, weight, clearance)
    return Query(forest, space, float(margin), whole, *axes.constraints(constraints))


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers, not {values!r}") from None


@dataclass(frozen=True)
class _Axes:
    """Reads arguments that speak of features, by position or by name."""

    count: int
    names: tuple[str, ...] | None

    def name(self, j: Any) -> str:
        return repr(self.names[j]) if self.names else str(j)

    def positions(self, features: Any, what: str) -> list[int]:
        features = [features] if isinstance(features, str | numbers.Integral) else list(features)
        if features and all(isinstance(f, bool | np.bool_) for f in features):
            if len(features) != self.count:
                raise InputError(f"{what} has {len(features)} flags for {self.count} features")
            return np.flatnonzero(features).tolist()
        known: dict[Any, int] = {j: j for j in range(self.count)}
        known |= {name: j for j, name in enumerate(self.names or ())}
        for feature in features:
            if feature not in known:
                choices = ", ".join(self.names) if self.names else f"0 to {self.count - 1}"
                raise InputError(f"{what}: there is no feature {feature!r}, only {choices}")
        return [known[feature] for feature in features]

    def vector(self, values: Any, what: str, spread: bool = False) -> np.ndarray:
        """One finite number a feature. A mapping, Series or one-row table is read by name."""
        keys = list(values.keys()) if hasattr(values, "keys") else []
        if self.names and any(isinstance(key, str) for key in keys):
            if missing := [name for name in self.names if name not in keys]:
                raise InputError(f"{what} lacks the features {', '.join(missing)}")
            values = [values[name] for name in self.names]
        array = _numbers(values, what)
        array = np.full(self.count, array) if spread and not array.ndim else array.ravel()
        if len(array) != self.count:
            raise InputError(f"{what} has {len(array)} values for {self.count} features")
        for j in np.flatnonzero(~np.isfinite(array)):
            raise InputError(f"{what} of feature {self.name(j)} must be finite, not {array[j]}")
        return array

    def bounds(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        try:
            low, high = bounds
        except (TypeError, ValueError):
            raise InputError("bounds must be a pair (low, high) of arrays") from None
        low = self.vector(low, "the lower bound", spread=True)
        high = self.vector(high, "the upper bound", spread=True)
        for j in np.flatnonzero(low > high):
            raise InputError(
                f"the bounds of feature {self.name(j)} are reversed: {low[j]:g} is above {high[j]:g}"
            )
        return low, high

    def weights(self, weights: Any) -> np.ndarray:
        if hasattr(weights, "keys"):
            given, weights = dict(weights), np.ones(self.count)
            weights[self.positions(given, "weights")] = _numbers(list(given.values()), "weights")
        weight = self.vector(1.0 if weights is None else weights, "the weight", spread=True)
        for j in np.flatnonzero(weight < 0):
            raise InputError(f"the weight of feature {self.name(j)} is negative: {weight[j]:g}")
        return weight

    def within(
        self, values: np.ndarray, low: np.ndarray, high: np.ndarray, whole: np.ndarray, what: str
    ) -> None:
        for j in np.flatnonzero(~((low <= values) & (values <= high))):
            raise InputError(
                f"{what} is outside the bounds: feature {self.name(j)} is {values[j]:.12g}, "
                f"not between {low[j]:.12g} and {high[j]:.12g}"
            )
        for j in np.flatnonzero(whole & (values % 1 != 0) & (np.ceil(low) <= high)):
            raise InputError(f"{what} of integer feature {self.name(j)} is {values[j]:.12g}")

    def constraints(self, constraints: Any) -> tuple[np.ndarray, np.ndarray]:
        if constraints is None:
            return np.empty((0, self.count)), np.empty(0)
        form = f"constraints must be finite (A, b), for A @ point <= b with {self.count} columns"
        try:
            rows, limits = constraints
        except (TypeError, ValueError):
            raise InputError(form) from None
        rows = np.atleast_2d(_numbers(rows, "constraints"))
        limits = np.atleast_1d(_numbers(limits, "constraints"))
        finite = np.isfinite(rows).all() and np.isfinite(limits).all()
        if not finite or limits.ndim != 1 or rows.shape != (len(limits), self.count):
            raise InputError(form)
        return rows, limits
