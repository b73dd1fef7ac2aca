"""A network's logit above a margin, as a function of the shares of each range."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from orchestrator.surrogates import Network


@dataclass(frozen=True)
class LearnedSurplus:
    weights: tuple[np.ndarray, ...]
    """Each layer's blocks along the diagonal, as networks side by side have them."""
    biases: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, network: Network, bounds: tuple[np.ndarray, np.ndarray], margin: float) -> Self:
        (low, high), weights, biases = bounds, list(network.weights), list(network.biases)
        weights[-1], biases[-1] = np.diff(weights[-1]), np.diff(biases[-1]) - max(margin, 1e-9)
        weights[0], biases[0] = (high - low)[:, None] * weights[0], biases[0] + low @ weights[0]
        return cls(tuple(map(_blocks, weights)), tuple(biases))

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._layers(points.reshape(-1, points.shape[-1]))[-1].reshape(points.shape[:-1])

    def slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *hidden, values = self._layers(points)
        slopes = _times(np.ones_like(values), self.weights[-1].swapaxes(1, 2))
        for layer, weights in zip(hidden[::-1], self.weights[-2::-1], strict=True):
            slopes = _times(slopes * (layer > 0), weights.swapaxes(1, 2))
        return values[:, 0], slopes

    def _layers(self, values: np.ndarray) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        for weights, biases in zip(self.weights, self.biases, strict=True):
            values = _times(values, weights)
            values += biases
            found.append(values)
            if len(found) < len(self.weights):
                np.maximum(values, 0, out=values)
        return found


def _blocks(matrix: np.ndarray) -> np.ndarray:
    """As many blocks of one size as hold every entry."""
    height, width = matrix.shape
    for count in range(math.gcd(height, width), 1, -1):
        if height % count == width % count == 0:
            each = np.arange(count)
            blocks = matrix.reshape(count, height // count, count, -1)[each, :, each]
            if np.count_nonzero(blocks) == np.count_nonzero(matrix):
                return blocks
    return matrix[None]


def _times(rows: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    count, height, width = blocks.shape
    product = np.empty((len(rows), count, width))
    np.matmul(rows.reshape(-1, count, height).swapaxes(0, 1), blocks, out=product.swapaxes(0, 1))
    return product.reshape(-1, count * width)
