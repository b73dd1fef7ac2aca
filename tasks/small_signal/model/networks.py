"""A ReLU classifier of two classes, seen as one logit: at points, and over whole cells."""

from dataclasses import replace

import numpy as np
from numba import njit

from orchestrator.surrogates import Network

_BLOCK = 128  # cells at a time: few enough for the processor's cache


def logits(network: Network, points: np.ndarray) -> np.ndarray:
    """The network's z, which is positive where it accepts."""
    return np.diff(network.scores(points), axis=1)[:, 0]


def shifted(network: Network, by: float) -> Network:
    """The network whose z is larger by this much."""
    return replace(network, biases=(*network.biases[:-1], network.biases[-1] + [0, by]))


def compact(network: Network) -> Network:
    """The same function, without the neurons that pruning has cut off from the output."""
    weights, biases = list(network.weights), list(network.biases)
    for layer in reversed(range(len(weights) - 1)):
        used = np.count_nonzero(weights[layer + 1], axis=1) > 0
        used[0] |= not used.any()
        weights[layer], biases[layer] = weights[layer][:, used], biases[layer][used]
        weights[layer + 1] = weights[layer + 1][used]
    return replace(network, weights=tuple(weights), biases=tuple(biases))


def logit_ceiling(
    network: Network, centres: np.ndarray, half: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, z(centre + u · half) ≤ level + Σ slopesᵢ uᵢ, by affine arithmetic.

    Each value is level + Σ slopeᵢ uᵢ ± error with |uᵢ| ≤ 1. A neuron whose input a may lie anywhere
    in l < 0 < u is λ a + μ ± μ, with λ = u / (u − l) and μ = −λ l / 2.
    """
    weights = [*network.weights[:-1], np.diff(network.weights[-1], axis=1)]
    biases = [*network.biases[:-1], np.diff(network.biases[-1])]
    widths = np.array([len(half), *map(len, biases)])
    flat = np.concatenate([matrix.T.ravel() for matrix in weights]), np.concatenate(biases)
    terms = _propagate(*flat, widths, np.ascontiguousarray(centres.T), half)
    return terms[0] + terms[-1], terms[1:-1]


@njit(cache=True, error_model="numpy")
def _propagate(
    weights: np.ndarray,
    biases: np.ndarray,
    widths: np.ndarray,
    centres: np.ndarray,
    half: np.ndarray,
) -> np.ndarray:
    """The last neuron's level, slopes and error, as rows with a column for each cell."""
    inputs, cells = centres.shape
    result = np.empty((inputs + 2, cells))
    before = np.empty((widths.max(), inputs + 2, _BLOCK))
    after = np.empty_like(before)
    for first in range(0, cells, _BLOCK):
        size, weight, bias = min(_BLOCK, cells - first), 0, 0
        before[:inputs] = 0.0
        for i in range(inputs):
            before[i, 0, :size], before[i, 1 + i] = centres[i, first : first + size], half[i]
        for layer in range(1, len(widths)):
            for neuron in range(widths[layer]):
                _add_up(weights[weight : weight + widths[layer - 1]], before, after[neuron])
                after[neuron, 0] += biases[bias]
                if layer < len(widths) - 1:
                    _rectify(after[neuron])
                weight, bias = weight + widths[layer - 1], bias + 1
            before, after = after, before
        result[:, first : first + size] = before[0, :, :size]
    return result


@njit(cache=True, error_model="numpy")
def _add_up(weights: np.ndarray, before: np.ndarray, total: np.ndarray) -> None:
    total[:] = 0.0
    for i, weight in enumerate(weights):
        if weight != 0:
            for term in range(len(total)):
                factor = abs(weight) if term == len(total) - 1 else weight
                source, target = before[i, term], total[term]
                for cell in range(_BLOCK):
                    target[cell] += factor * source[cell]


@njit(cache=True, error_model="numpy")
def _rectify(terms: np.ndarray) -> None:
    reach, gain = terms[-1].copy(), np.empty(_BLOCK)
    for term in range(1, len(terms) - 1):
        for cell in range(_BLOCK):
            reach[cell] += abs(terms[term, cell])
    level, error = terms[0], terms[-1]
    for cell in range(_BLOCK):
        above, below = max(level[cell] + reach[cell], 0.0), max(reach[cell] - level[cell], 0.0)
        gain[cell] = above / max(above + below, 1e-300)
        lift = gain[cell] * below / 2
        level[cell], error[cell] = gain[cell] * level[cell] + lift, gain[cell] * error[cell] + lift
    for term in range(1, len(terms) - 1):
        for cell in range(_BLOCK):
            terms[term, cell] *= gain[cell]
