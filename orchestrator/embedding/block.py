"""``embed``: checks the request, and joins a formulation to the caller's variables."""

import math
import numbers
from typing import Any

import numpy as np
import pyomo.environ as pyo

from orchestrator.embedding.embedded import Embedded
from orchestrator.embedding.formulations import Promise, formulations
from orchestrator.embedding.inputs import (
    declared_range,
    describe,
    domain_of,
    ordered,
    refuse_unbounded,
)
from orchestrator.embedding.linking import linked
from orchestrator.embedding.trust import trust_rows
from orchestrator.errors import InputError
from orchestrator.surrogates import Surrogate, read
from orchestrator.surrogates.points import class_index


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
        model: A fitted estimator, a PyTorch Sequential, an ONNX model or its path, or a surrogate.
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
    domain = domain_of([declared_range(entry) for entry in entries], floor, ceiling)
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
    block.encoding, output_range = linked(promise, entries, domain, hull, block)
    if winner is None:
        block.output.bounds = output_range
    block.embedded = Embedded(promise, entries, domain, floor, ceiling, hull, output_range)
    return block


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
