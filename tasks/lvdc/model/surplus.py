"""A network's logit above a margin, as a function of the shares of each range."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from orchestrator.surrogates import Network


@dataclass(frozen=True)
class LearnedSurplus:
    weights: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, network: Network, bounds: tuple[np.ndarray, np.ndarray], margin: float) -> Self:
        (low, high), weights, biases = bounds, list(network.weights), list(network.biases)
        weights[-1], biases[-1] = np.diff(weights[-1]), np.diff(biases[-1]) - max(margin, 1e-9)
        weights[0], biases[0] = (high - low)[:, None] * weights[0], biases[0] + low @ weights[0]
        return cls(tuple(weights), tuple(biases))

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._layers(points.reshape(-1, points.shape[-1]))[-1].reshape(points.shape[:-1])

    def slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *hidden, values = self._layers(points)
        slopes = np.tile(self.weights[-1].T, (len(points), 1))
        for layer, weights in zip(hidden[::-1], self.weights[-2::-1], strict=True):
            slopes = (slopes * (layer > 0)) @ weights.T
        return values[:, 0], slopes

    def _layers(self, values: np.ndarray) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        for weights, biases in zip(self.weights, self.biases, strict=True):
            values = values @ weights
            values += biases
            found.append(values)
            if len(found) < len(self.weights):
                np.maximum(values, 0, out=values)
        return found
