"""``embed``: checks the request, and joins a formulation to the caller's variables."""

import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from orchestrator.embedding.boxes import is_classification_tree
from orchestrator.embedding.domain import Domain
from orchestrator.embedding.encoding import Encoding, linear
from orchestrator.embedding.formulations import Promise, formulations
from orchestrator.embedding.inputs import (
    declared_range,
    describe,
    ordered,
    present_range,
    refuse_unbounded,
)
from orchestrator.embedding.trust import trust_rows, within_hull
from orchestrator.errors import InputError
from orchestrator.surrogates import Surrogate, Trees, read
from orchestrator.surrogates.points import class_index

_VALUE_TOLERANCE = 1e-6  # between `output` and `predict`, as a share of the output's range


def embed(
    model: Any,
    inputs: Any,
    *,
    label: Any = None,
    margin: float = 0.0,
    formulation: str | None = None,
    scale: Any = None,
    trust_region: Any = None,
    bounds: tuple[Any, Any] | None = None,
) -> Any:
    """A Pyomo block on which a classifier predicts ``label``, or ``output`` is a regressor's value.

    Args:
        model: A fitted estimator or a surrogate.
        inputs: For each feature a variable, an affine expression or a number: a sequence, an
            indexed variable, or a mapping from the model's feature names.
        label: The class to require.
        margin: For a single classification tree, the share of each feature's range by which a
            leaf's rules move inward. For a forest, the vote above one half. For other classifiers,
            the logit. For a regressor, ``block.lower`` and ``block.upper`` are ``output ∓ margin``.
        formulation: For trees "hull", "big_m" or "path", for ensembles also "shared"; for networks
            "big_m" or "interval".
        scale: The ranges for a single tree's margin. By default those of the inputs' bounds.
        trust_region: ``("box", rows)`` or ``("hull", rows)``, to stay among the training data.
        bounds: ``(low, high)`` for each feature, imposed on top of the inputs' own bounds.

    >>> from sklearn.tree import DecisionTreeClassifier
    >>> from orchestrator.solver import solve
    >>> tree = DecisionTreeClassifier().fit([[0], [1]], ["no", "yes"])
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 1))
    >>> m.safe = embed(tree, [m.x], label="yes", margin=0.1)
    >>> m.cost = pyo.Objective(expr=m.x)
    >>> round(solve(m).objective, 4)
    0.6
    """
    surrogate = read(model)
    entries = ordered(inputs, surrogate)
    if not (isinstance(margin, numbers.Real) and 0 <= float(margin) < math.inf):
        raise InputError(f"margin must be a finite number, 0 or more, not {margin!r}")
    if surrogate.classes is None and label is not None:
        raise InputError("a regressor takes no label; constrain the block's `output` instead")
    choices = formulations(surrogate)
    if formulation is not None and formulation not in choices:
        raise InputError(
            f"formulation {formulation!r} does not suit this model; use one of {choices}"
        )

    floor, ceiling = _imposed(bounds, surrogate)
    hull = None
    if trust_region is not None:
        points, convex = trust_rows(trust_region, surrogate)
        floor, ceiling = np.maximum(floor, points.min(0)), np.minimum(ceiling, points.max(0))
        hull = points if convex else None
    domain = _domain([declared_range(entry) for entry in entries], floor, ceiling)
    refuse_unbounded(entries, domain.low, domain.high, surrogate)
    ranges = (
        np.maximum(domain.span, 0) if scale is None else _per_feature(scale, "scale", surrogate)
    )
    if not np.all(np.isfinite(ranges) & (ranges >= 0)):
        raise InputError("scale must hold finite ranges, 0 or more")

    winner = None if surrogate.classes is None else class_index(surrogate.classes, label)
    promise = Promise(surrogate, formulation or choices[0], winner, float(margin), ranges)
    block = pyo.Block(concrete=True)
    if winner is None:
        block.output = pyo.Var()
        block.lower = pyo.Expression(expr=block.output - margin)
        block.upper = pyo.Expression(expr=block.output + margin)
    block.encoding, output_range = _build(promise, entries, domain, hull, block)
    if winner is None:
        block.output.bounds = output_range
    block.embedded = Embedded(promise, entries, domain, floor, ceiling, hull, output_range)
    return block


@dataclass(frozen=True, eq=False)
class Embedded:
    """What the solver needs to check a block's solution, and to adapt the block to new bounds."""

    promise: Promise
    inputs: tuple[Any, ...]
    domain: Domain
    floor: np.ndarray  # imposed by `bounds` and the trust region
    ceiling: np.ndarray
    hull: np.ndarray | None
    output_range: tuple[float, float]

    def agrees(self, block: Any) -> bool:
        point = np.array([pyo.value(entry) for entry in self.inputs], dtype=float)
        if self.promise.winner is not None:
            return self.promise.predicts_label(point)
        surrogate, (low, high) = self.promise.surrogate, self.output_range
        predicted = surrogate.predict(point)[0]
        single = isinstance(surrogate, Trees) and surrogate.float32_sums
        rounding = (1e-5 if single else 1e-9) * max(abs(low), abs(high), abs(predicted))
        return abs(block.output.value - predicted) <= _VALUE_TOLERANCE * (high - low) + rounding

    def outdated(self, limits: Mapping[int, tuple[float, float]]) -> bool:
        now, built = self._present(limits), self.domain
        rounding = 1e-9 * built.gap
        if np.any((now.low < built.low - rounding) | (now.high > built.high + rounding)):
            return True
        if np.any(built.integer & ~now.integer):
            return True
        narrowed = (now.low > built.low) | (now.high < built.high)
        if not narrowed.any():
            return False
        surrogate = self.promise.surrogate
        if not now.span.any() or not isinstance(surrogate, Trees):
            return not now.span.any()
        # A new bound, such as a fixed value, may lie in the gap beside a rule.
        splits = np.flatnonzero((surrogate.feature >= 0) & narrowed[surrogate.feature])
        feature, cuts = surrogate.feature[splits], surrogate.threshold[splits]
        moved = (
            self.promise.margin * self.promise.scale[feature] * is_classification_tree(surrogate)
        )
        return any(
            np.any(np.abs(np.abs(cuts - end[feature]) - moved) <= 2 * built.gap[feature])
            for end in (now.low, now.high)
        )

    @contextmanager
    def rebuilt(
        self, block: Any, limits: Mapping[int, tuple[float, float]], caution: int
    ) -> Iterator[None]:
        domain = self._present(limits, caution)
        refuse_unbounded(self.inputs, domain.low, domain.high, self.promise.surrogate)
        block.interim, output_range = _build(self.promise, self.inputs, domain, self.hull, block)
        block.encoding.deactivate()
        declared = block.output.bounds if self.promise.winner is None else None
        if declared:  # a bound that the caller has changed stays
            ends = zip(declared, self.output_range, output_range, strict=True)
            block.output.bounds = tuple(new if end == old else end for end, old, new in ends)
        try:
            yield
        finally:
            block.del_component("interim")
            block.encoding.activate()
            if declared:
                block.output.bounds = declared

    def _present(self, limits: Mapping[int, tuple[float, float]], caution: int = 1) -> Domain:
        ranges = [present_range(entry, limits) for entry in self.inputs]
        return _domain(ranges, self.floor, self.ceiling, caution)


def _domain(
    ranges: list[tuple[float, float, bool]],
    floor: np.ndarray,
    ceiling: np.ndarray,
    caution: int = 1,
) -> Domain:
    least, most, whole = map(np.array, zip(*ranges, strict=True))
    low, high = np.maximum(least, floor), np.minimum(most, ceiling)
    # Bounds that cross by rounding alone mean the input's own value.
    touching = (low > high) & (low - high <= 1e-9 * np.maximum(np.abs(low), np.abs(high)))
    nearest = np.clip(low, least, most)
    return Domain(
        np.where(touching, nearest, low), np.where(touching, nearest, high), whole, caution
    )


def _build(
    promise: Promise, entries: tuple[Any, ...], domain: Domain, hull: np.ndarray | None, outer: Any
) -> tuple[Any, tuple[float, float]]:
    """The formulation as a block, tied to the inputs and to ``outer.output``; and that's range."""
    encoding, score = Encoding(len(entries)), None
    if np.any(domain.span < 0):
        encoding.forbid()
        return encoding.to_block()[0], (0.0, 0.0)
    score = promise.encode(encoding, domain)
    if hull is not None:
        within_hull(encoding, hull, domain)
    block, variables = encoding.to_block()
    block.links = pyo.ConstraintList()
    for entry, z, low, span in zip(entries, variables, domain.low, domain.span, strict=False):
        if isinstance(entry, float):
            continue
        # With equal bounds the row is scaled by z's stand-in, so that it always has a variable.
        unit = float(min(span, 1.0) or 1.0)
        if not span:
            z.upper = 0.0
        block.links.add((1 / unit) * entry - float(span / unit or 1.0) * z == float(low) / unit)
    if score is None:
        return block, (0.0, 0.0)
    unit = float(min(score.high - score.low, 1.0))
    unit = unit if unit > 1e-12 else 1.0
    columns = [outer.output, *(variables[column] for column in score.columns)]
    weights = [1 / unit, *(-score.weights / unit).tolist()]
    block.links.add(linear(columns, weights) == float(score.constant) / unit)
    slack = 1e-9 * (score.high - score.low) + 1e-12 * max(abs(score.low), abs(score.high))
    return block, (float(score.low - slack), float(score.high + slack))


def _imposed(bounds: tuple[Any, Any] | None, surrogate: Surrogate) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = (-math.inf, math.inf)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError("bounds must be a pair (low, high)")
    low, high = (_per_feature(side, "bounds", surrogate) for side in bounds)
    if len(crossed := np.flatnonzero(low > high)):
        raise InputError(f"bounds: low is above high for {describe(surrogate, crossed[0])}")
    return low, high


def _per_feature(values: Any, name: str, surrogate: Surrogate) -> np.ndarray:
    if surrogate.names and hasattr(values, "keys") and set(surrogate.names) <= set(values.keys()):
        values = [values[feature] for feature in surrogate.names]
    try:
        array = np.broadcast_to(np.asarray(values, dtype=float), surrogate.n_features)
    except (TypeError, ValueError):
        raise InputError(f"{name} needs one number, or {surrogate.n_features}") from None
    if np.isnan(array).any():
        raise InputError(f"{name} is NaN for {describe(surrogate, int(np.isnan(array).argmax()))}")
    return array
