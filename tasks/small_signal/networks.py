"""A ReLU classifier of two classes, seen as one logit."""

from dataclasses import replace

import numpy as np

from orchestrator.surrogates import Network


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
