"""The passes through a ReLU network in training. A layer's last row holds its biases."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np


def parameter_count(shape: Sequence[int]) -> int:
    return sum((into + 1) * out for into, out in pairwise(shape))


def layers_of(vector: np.ndarray, shape: Sequence[int]) -> list[np.ndarray]:
    """Views into one vector of all parameters, so that a step of Adam is a few array operations."""
    ends = np.cumsum([(into + 1) * out for into, out in pairwise(shape)])
    parts = np.split(vector, ends[:-1])
    return [part.reshape(-1, out) for part, out in zip(parts, shape[1:], strict=True)]


def forward(network: list[np.ndarray], x: np.ndarray) -> list[np.ndarray]:
    """The input of each layer."""
    values = [x]
    for layer in network[:-1]:
        values.append(np.maximum(values[-1] @ layer[:-1] + layer[-1], 0))
    return values


def backward(
    network: list[np.ndarray], slopes: list[np.ndarray], values: list[np.ndarray], error: np.ndarray
) -> None:
    """Write a loss's gradient into ``slopes``, given its gradient at the outputs as ``error``."""
    for depth in reversed(range(len(network))):
        slopes[depth][:-1], slopes[depth][-1] = values[depth].T @ error, error.sum(axis=0)
        if depth:
            error = (error @ network[depth][:-1].T) * (values[depth] > 0)
