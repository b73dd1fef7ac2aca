"""Affine scalers, folded into a surrogate so that it reads features in their own units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orchestrator.surrogates.linear_tree import LinearTree
from orchestrator.surrogates.network import Network
from orchestrator.surrogates.storage import Surrogate

_MAGNITUDE = np.iinfo(np.int64).max  # the bits of a float64 other than its sign


@dataclass(frozen=True, eq=False)
class Scaling:
    """``(x - centre) / divisor * factor + shift``, rounded step by step as scikit-learn does.

    Each field is a number or has one entry per feature. Divisor and factor are positive.
    """

    centre: Any = 0.0
    divisor: Any = 1.0
    factor: Any = 1.0
    shift: Any = 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.divisor * self.factor + self.shift


def scale_inputs(surrogate: Surrogate, scaling: Scaling) -> Surrogate:
    """The surrogate that predicts for ``x`` what this one does for the scaled ``x``."""
    steps = np.array([np.broadcast_to(v, surrogate.n_features) for v in vars(scaling).values()])
    centre, divisor, factor, shift = steps.astype(float)
    slope = factor / divisor
    offset = shift - centre * slope
    if isinstance(surrogate, Network):
        (first, *weights), (bias, *biases) = surrogate.weights, surrogate.biases
        return replace(
            surrogate,
            weights=(slope[:, None] * first, *weights),
            biases=(bias + offset @ first, *biases),
        )
    if isinstance(surrogate, LinearTree):
        offsets = surrogate.offsets + surrogate.weights @ offset
        return replace(surrogate, weights=surrogate.weights * slope, offsets=offsets)
    threshold = surrogate.threshold.copy()
    for feature in range(surrogate.n_features):
        nodes = (surrogate.feature == feature) & np.isfinite(threshold)
        cuts, position = np.unique(threshold[nodes], return_inverse=True)
        threshold[nodes] = preimage(cuts, Scaling(*steps[:, feature]))[position]
    return replace(surrogate, threshold=threshold)


def unscale_output(surrogate: Surrogate, scaling: Scaling) -> Surrogate:
    """A regressor that was trained on scaled targets, in the targets' own units."""
    centre, divisor, factor, shift = (float(np.ravel(v)[0]) for v in vars(scaling).values())
    slope = divisor / factor
    offset = centre - shift * slope
    if isinstance(surrogate, Network):
        (*weights, last), (*biases, bias) = surrogate.weights, surrogate.biases
        return replace(
            surrogate, weights=(*weights, slope * last), biases=(*biases, slope * bias + offset)
        )
    if isinstance(surrogate, LinearTree):
        leaf = surrogate.left < 0
        return replace(
            surrogate,
            weights=np.where(leaf[:, None], slope * surrogate.weights, surrogate.weights),
            offsets=np.where(leaf, slope * surrogate.offsets + offset, surrogate.offsets),
        )
    if surrogate.average:
        return replace(surrogate, value=slope * surrogate.value + offset)
    return replace(surrogate, value=slope * surrogate.value, base=slope * surrogate.base + offset)


def preimage(cuts: np.ndarray, scaling: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The largest float64 that scales to at most each cut, by bisection over all floats."""
    low, high = (_ranks(np.full(len(cuts), end).view(np.int64)) for end in (-np.inf, np.inf))
    with np.errstate(over="ignore"):
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            x = _ranks(middle).view(float)
            fits = scaling(x) <= cuts
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return _ranks(low).view(float)


def _ranks(bits: np.ndarray) -> np.ndarray:
    """Between the bits of floats and integers in the same order, in either direction."""
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)
