"""A network gathered step by step, as PyTorch and ONNX list it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.network import Network, relu_network
from orchestrator.surrogates.points import Label


class Layers:
    """Affine steps between two activations become one layer."""

    def __init__(self, n_features: int) -> None:
        self._weights, self._biases = [np.eye(n_features)], [np.zeros(n_features)]

    @property
    def width(self) -> int:
        return len(self._biases[-1])

    def linear(self, weights: np.ndarray, bias: Any = 0.0) -> None:
        """``h @ weights + bias``."""
        if weights.ndim != 2 or len(weights) != self.width:
            raise InputError(f"weights of shape {weights.shape} follow {self.width} values")
        self._weights[-1], self._biases[-1] = (
            self._weights[-1] @ weights,
            self._biases[-1] @ weights,
        )
        self.scale(1.0, bias)

    def scale(self, factor: Any, shift: Any = 0.0) -> None:
        """``h * factor + shift``, each a number or one for each value."""
        factor, shift = np.ravel(factor), np.ravel(shift)
        if {len(factor), len(shift)} - {1, self.width}:
            raise InputError(f"{max(len(factor), len(shift))} constants meet {self.width} values")
        self._weights[-1] = self._weights[-1] * factor
        self._biases[-1] = self._biases[-1] * factor + shift

    def normalise(self, mean: Any, variance: Any, gain: Any, shift: Any) -> None:
        factor = gain / np.sqrt(variance)
        self.scale(factor, shift - mean * factor)

    def relu(self, leak: float = 0.0) -> None:
        """A leaky one takes two neurons: ``relu(h) − leak · relu(−h)``."""
        same = np.eye(self.width)
        if leak:
            self.linear(np.hstack([same, -same]))
        self._weights.append(np.vstack([same, -leak * same]) if leak else same)
        self._biases.append(np.zeros(len(same)))

    def as_scores(self) -> Network:
        """With any number of outputs, which only ``scores`` understands."""
        return Network(tuple(self._weights), tuple(self._biases))

    def network(self, ending: str | None, classes: Sequence[Label] | None = None) -> Network:
        """A classifier if it has several outputs, or the ``ending`` "sigmoid" or "softmax"."""
        if ending == "sigmoid" and self.width > 1:
            raise InputError(f"a sigmoid on {self.width} outputs makes several labels at once")
        if ending == "softmax" and self.width == 1:
            raise InputError("a softmax on one output is a constant")
        if classes is None and (ending or self.width > 1):
            classes = range(max(self.width, 2))
        return relu_network(self._weights, self._biases, classes)
