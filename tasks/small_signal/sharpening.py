"""Second-order training of a small ReLU classifier, from the weights that it already has.

A fit from scratch mends one round's errors and makes new ones elsewhere. Levenberg-Marquardt steps
keep what is right, and with a few hundred weights they are cheap. They stall at the kinks of a
ReLU, so the kinks start rounded and are sharpened in stages.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import expit

from orchestrator.surrogates import Network

Layers = list[np.ndarray]  # each inputs × outputs, with the biases as a last row

_DECAY = 3e-3
_ROUNDINGS = (0.1, 0.03, 0.01, 0.001)
_STEPS = 25  # at each rounding
_RELEVANT = 1e-5  # a row that is classified with less error than this adds nothing to a step


@dataclass(frozen=True)
class _Rows:
    x: np.ndarray
    sign: np.ndarray
    weights: np.ndarray


def sharpen(
    network: Network, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[Network, float]:
    """Lower Σ weights · cross-entropy + decay · |θ|² / 2, and return it. Zero weights stay zero."""
    centre, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    layers = _layers(network, centre, spread)
    rows = _Rows((x - centre) / spread, np.where(y, 1.0, -1.0), weights)
    for rounding in _ROUNDINGS:
        layers, loss = _descend(layers, rows, rounding)
    return _network(network, layers, centre, spread), loss


def _descend(layers: Layers, rows: _Rows, rounding: float) -> tuple[Layers, float]:
    theta = np.concatenate([layer.ravel() for layer in layers])
    free, ends = theta != 0, np.cumsum([layer.size for layer in layers])[:-1]

    def shaped(theta: np.ndarray) -> Layers:
        parts = zip(np.split(theta, ends), layers, strict=True)
        return [part.reshape(layer.shape) for part, layer in parts]

    def judged(theta: np.ndarray) -> tuple[float, np.ndarray]:
        lead = rows.sign * _forward(shaped(theta), rows.x, rounding)[-1][:, 0]
        return rows.weights @ np.logaddexp(0, -lead) + _DECAY * theta @ theta / 2, expit(-lead)

    (loss, error), damping, identity = judged(theta), 1.0, np.eye(free.sum())
    for _ in range(_STEPS):
        near = error > _RELEVANT
        slopes = _jacobian(shaped(theta), rows.x[near], free, rounding)
        gradient = _DECAY * theta[free] - (rows.weights * rows.sign * error)[near] @ slopes
        slopes *= np.sqrt(rows.weights * error * (1 - error))[near, None]
        curvature = slopes.T @ slopes
        while damping < 1e9:
            trial = theta.copy()
            trial[free] -= np.linalg.solve(curvature + (_DECAY + damping) * identity, gradient)
            if (found := judged(trial))[0] < loss:
                theta, (loss, error), damping = trial, found, damping / 3
                break
            damping *= 4
        else:
            break
    return shaped(theta), float(loss)


def _forward(layers: Layers, x: np.ndarray, rounding: float) -> list[np.ndarray]:
    """The inputs of each layer, and last the logit. A neuron is (a + √(a² + 4 r²)) / 2."""
    values = [x]
    for layer in layers:
        a = values[-1] @ layer[:-1] + layer[-1]
        values.append(a if layer is layers[-1] else (a + np.sqrt(a * a + 4 * rounding**2)) / 2)
    return values


def _jacobian(layers: Layers, x: np.ndarray, free: np.ndarray, rounding: float) -> np.ndarray:
    """Rows × free parameters: the derivatives of the logit."""
    values, columns, end = _forward(layers, x, rounding), [], len(free)
    back = np.ones((len(x), 1))
    for layer, inputs in zip(layers[::-1], values[-2::-1], strict=True):
        into, out = np.nonzero(free[end - layer.size : end].reshape(layer.shape))
        columns.append(np.column_stack([inputs, np.ones(len(x))])[:, into] * back[:, out])
        back = (back @ layer[:-1].T) * inputs**2 / (inputs**2 + rounding**2)
        end -= layer.size
    return np.hstack(columns[::-1])


def _layers(network: Network, centre: np.ndarray, spread: np.ndarray) -> Layers:
    """For standardised inputs, and with the logit as the only output."""
    layers = [np.vstack(pair) for pair in zip(network.weights, network.biases, strict=True)]
    layers[-1] = np.diff(layers[-1], axis=1)
    for layer, after in reversed(list(pairwise(layers))):
        layer[:, ~after[:-1].any(axis=1)] = 0  # a neuron that nothing reads needs no training
    layers[0][-1] += centre @ layers[0][:-1]
    layers[0][:-1] *= spread[:, None]
    return layers


def _network(like: Network, layers: Layers, centre: np.ndarray, spread: np.ndarray) -> Network:
    layers[0][:-1] /= spread[:, None]
    layers[0][-1] -= centre @ layers[0][:-1]
    layers[-1] = np.pad(layers[-1], ((0, 0), (1, 0)))
    weights, biases = zip(*((layer[:-1], layer[-1]) for layer in layers), strict=True)
    return replace(like, weights=weights, biases=biases)
