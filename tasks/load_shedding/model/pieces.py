"""A surrogate along straight lines through its features, as linear pieces."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from orchestrator.surrogates import LinearTree, Network, Surrogate, Trees

SPLIT_GAP_MW = 1e-4  # kept clear on each side of a jump, so that rounding cannot cross it


@dataclass(frozen=True)
class Pieces:
    """Intervals ``low <= t <= high``, each on the line of that number."""

    line: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __getitem__(self, which: np.ndarray) -> Self:
        return type(self)(self.line[which], self.low[which], self.high[which])

    def cut(self, at: np.ndarray) -> "Pieces":
        """Each piece in two, where its entry of ``at`` lies inside it."""
        inside = (self.low < at) & (at < self.high)
        first = Pieces(self.line, self.low, np.where(inside, at, self.high))
        return _joined([first, Pieces(self.line, at, self.high)[inside]])

    def where_positive(
        self, level: np.ndarray, slope: np.ndarray, gap: float = 0.0
    ) -> tuple["Pieces", np.ndarray]:
        """The parts where ``level + slope · t > 0``, and the positions of their pieces."""
        at = root(level, slope)
        low = np.where(slope > 0, np.maximum(self.low, at + gap), self.low)
        high = np.where(slope < 0, np.minimum(self.high, at - gap), self.high)
        kept = np.flatnonzero((low <= high) & ((slope != 0) | (level > 0)))
        return Pieces(self.line, low, high)[kept], kept


def root(level: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Where ``level + slope · t`` is zero; infinite for a flat line."""
    return np.divide(-level, slope, out=np.full(len(level), np.inf), where=slope != 0)


def linear_pieces(
    surrogate: Surrogate, origins: np.ndarray, direction: np.ndarray, pieces: Pieces
) -> Pieces:
    """Cut the pieces until ``predict(origins[line] + t · direction)`` is linear on each."""
    if isinstance(surrogate, Network):
        return _between_kinks(surrogate, origins, direction, pieces)
    for top in surrogate.roots if isinstance(surrogate, Trees) else [0]:
        leaves, waiting = [], [(top, pieces)]
        while waiting:
            node, here = waiting.pop()
            if surrogate.left[node] < 0 or not len(here.line):
                leaves.append(here)
                continue
            weights, offset = _plane(surrogate, node)
            level = origins[here.line] @ weights + offset
            slope = np.full(len(level), direction @ weights)
            # A point on the plane goes left.
            left = here.where_positive(np.nextafter(-level, np.inf), -slope, SPLIT_GAP_MW)[0]
            right = here.where_positive(level, slope, SPLIT_GAP_MW)[0]
            waiting += [(surrogate.left[node], left), (surrogate.right[node], right)]
        pieces = _joined(leaves)
    return pieces


def _plane(tree: LinearTree | Trees, node: int) -> tuple[np.ndarray, float]:
    if isinstance(tree, LinearTree):
        return tree.weights[node], tree.offsets[node]
    return np.eye(tree.n_features)[tree.feature[node]], -tree.threshold[node]


def _between_kinks(
    network: Network, origins: np.ndarray, direction: np.ndarray, pieces: Pieces
) -> Pieces:
    for layer in range(1, len(network.weights)):
        for neuron in range(len(network.biases[layer - 1])):
            front = Network(
                (*network.weights[: layer - 1], network.weights[layer - 1][:, [neuron]]),
                (*network.biases[: layer - 1], network.biases[layer - 1][[neuron]]),
            )
            pieces = pieces.cut(root(*lines_of(front, origins, direction, pieces)))
    return pieces


def lines_of(
    surrogate: Surrogate, origins: np.ndarray, direction: np.ndarray, pieces: Pieces
) -> tuple[np.ndarray, np.ndarray]:
    """The prediction as ``level + slope · t`` on pieces where it is linear."""
    if not len(pieces.line):
        return np.empty(0), np.empty(0)
    first, last = (
        surrogate.predict(origins[pieces.line] + np.outer(end, direction))
        for end in (pieces.low, pieces.high)
    )
    width = pieces.high - pieces.low
    slope = np.divide(last - first, width, out=np.zeros(len(width)), where=width > 1e-9)
    return first - slope * pieces.low, slope


def _joined(parts: list[Pieces]) -> Pieces:
    columns = zip(*((part.line, part.low, part.high) for part in parts), strict=True)
    return Pieces(*map(np.concatenate, columns))
