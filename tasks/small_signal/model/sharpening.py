"""Second-order training of a small ReLU classifier, from the weights that it already has.

A fit from scratch mends one round's errors and makes new ones elsewhere. Levenberg-Marquardt steps
keep what is right, and with a few hundred weights they are cheap. They stall at the kinks of a
ReLU, so the kinks start rounded and are sharpened in stages. Rounding shakes the whole boundary,
which opens gaps between the rows, so a network that is nearly right skips it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from orchestrator.surrogates import Network

from .networks import compact, logits

Layers = list[np.ndarray]  # each inputs × outputs, with the biases as a last row

_DECAY = 3e-3
_UNITS = 0.5 ** np.arange(-3, 8)
_ROUNDINGS = (0.05, 0.015, 0.002)
_STEPS = 20  # at each rounding
_MOST_REGROWN = 2000  # parameters; the time of a step grows with their square
_RELEVANT = 1e-4  # a row that is classified with less error than this adds nothing to a step
_EASING, _STIFFENING = 3, 4  # factors on the damping, after a step that succeeds and one that fails
_MOST_DAMPING = 1e9  # at which no step is left


@dataclass(frozen=True)
class _Rows:
    x: np.ndarray
    """Inputs × rows. Single precision halves the time of a step."""
    chances: np.ndarray
    weights: np.ndarray


def sharpen(
    network: Network,
    x: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    *,
    regrow: bool = False,
    gently: bool = False,
) -> tuple[Network, float]:
    """Lower Σ weights · cross-entropy + decay · |θ|² / 2, and return it.

    ``chances`` are the targets for each row, from 0 to 1. Zero weights stay zero, unless ``regrow``
    frees those between the neurons that pruning has left, which adds no binary.
    """
    centre, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    layers = _layers(compact(network), centre, spread)
    rows = _Rows(np.ascontiguousarray(((x - centre) / spread).T, np.float32), chances, weights)
    z = logits(network, x)  # a learner's logit has no set unit, so the best one comes first
    layers[-1] *= min(_UNITS, key=lambda unit: weights @ _cross_entropy(unit * z, chances))
    regrow &= sum(layer.size for layer in layers) <= _MOST_REGROWN
    for rounding in _ROUNDINGS[-1:] if gently else _ROUNDINGS:
        layers, loss = _descend(layers, rows, rounding, regrow)
    return _network(network, layers, centre, spread), loss


def _descend(layers: Layers, rows: _Rows, rounding: float, regrow: bool) -> tuple[Layers, float]:
    theta = np.concatenate([layer.ravel() for layer in layers])
    free, ends = (theta != 0) | regrow, np.cumsum([layer.size for layer in layers])[:-1]

    def shaped(theta: np.ndarray) -> Layers:
        parts = zip(np.split(theta, ends), layers, strict=True)
        return [part.reshape(layer.shape) for part, layer in parts]

    def judged(theta: np.ndarray) -> tuple[float, np.ndarray]:
        z = _forward(shaped(theta), rows.x, rounding)[-1][0].astype(float)
        entropy = _cross_entropy(z, rows.chances)
        return rows.weights @ entropy + _DECAY * theta @ theta / 2, expit(z)

    (loss, chances), damping, identity = judged(theta), 1.0, np.eye(free.sum())
    for _ in range(_STEPS):
        error, variance = chances - rows.chances, chances * (1 - chances)
        near = np.maximum(np.abs(error), variance) > _RELEVANT
        slopes = _jacobian(shaped(theta), rows.x[:, near], free, rounding)
        gradient = _DECAY * theta[free] + slopes @ (rows.weights * error)[near].astype(np.float32)
        slopes *= np.sqrt(rows.weights * variance)[near].astype(np.float32)
        curvature = slopes @ slopes.T
        while damping < _MOST_DAMPING:
            stepped = theta.copy()
            stepped[free] -= np.linalg.solve(curvature + (_DECAY + damping) * identity, gradient)
            if (found := judged(stepped))[0] < loss:
                theta, (loss, chances), damping = stepped, found, damping / _EASING
                break
            damping *= _STIFFENING
        else:
            break
    return shaped(theta), float(loss)


def _cross_entropy(z: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, z) - chances * z


def _forward(layers: Layers, x: np.ndarray, rounding: float) -> list[np.ndarray]:
    """The inputs of each layer, and last the logit. A neuron is (a + √(a² + 4 r²)) / 2."""
    values = [x]
    for layer in layers:
        single = layer.astype(np.float32)
        a = single[:-1].T @ values[-1] + single[-1:].T
        values.append(a if layer is layers[-1] else (a + np.sqrt(a * a + 4 * rounding**2)) / 2)
    return values


def _jacobian(layers: Layers, x: np.ndarray, free: np.ndarray, rounding: float) -> np.ndarray:
    """Free parameters × rows: the derivatives of the logit."""
    values, end = _forward(layers, x, rounding), len(free)
    jacobian, place = np.empty((free.sum(), x.shape[1]), dtype=np.float32), np.cumsum(free) - 1
    back = np.ones_like(x[:1])
    for layer, inputs in zip(layers[::-1], values[-2::-1], strict=True):
        end -= layer.size
        for at in np.flatnonzero(free[end : end + layer.size]).tolist():
            into, out = divmod(at, layer.shape[1])
            factor = inputs[into] if into < len(inputs) else 1
            np.multiply(factor, back[out], out=jacobian[place[end + at]])
        back = (layer[:-1].astype(np.float32) @ back) * inputs**2 / (inputs**2 + rounding**2)
    return jacobian


def _layers(network: Network, centre: np.ndarray, spread: np.ndarray) -> Layers:
    """For standardised inputs, and with the logit as the only output."""
    layers = [np.vstack(pair) for pair in zip(network.weights, network.biases, strict=True)]
    layers[-1] = np.diff(layers[-1], axis=1)
    layers[0][-1] += centre @ layers[0][:-1]
    layers[0][:-1] *= spread[:, None]
    return layers


def _network(like: Network, layers: Layers, centre: np.ndarray, spread: np.ndarray) -> Network:
    layers[0][:-1] /= spread[:, None]
    layers[0][-1] -= centre @ layers[0][:-1]
    layers[-1] = np.pad(layers[-1], ((0, 0), (1, 0)))
    weights, biases = zip(*((layer[:-1], layer[-1]) for layer in layers), strict=True)
    return replace(like, weights=weights, biases=biases)
