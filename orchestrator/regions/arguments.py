"""Checks the arguments of a query."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from orchestrator.errors import InputError
from orchestrator.regions.forest import Forest
from orchestrator.regions.geometry import CUBE, VOLUME, Space
from orchestrator.regions.query import Query

Feature: TypeAlias = int | str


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
                f"the bounds of feature {self.name(j)} are reversed: {low[j]:g} > {high[j]:g}"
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
