"""Kelley's cutting planes: a tangent wherever the planes so far lie too far below a function."""

import numpy as np

from orchestrator.surrogates.pieces import Planes


def most_violated(violations: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the largest entries above 1, the largest first.

    ``violations`` has shape (points, quantities), in multiples of each quantity's tolerance.

    >>> most_violated(np.array([[0.5, 2], [3, 1.5]]), 2)
    (array([1, 0]), array([0, 1]))
    """
    rows, columns = np.nonzero(violations > 1)
    order = np.argsort(-violations[rows, columns])[:most]
    return rows[order], columns[order]


def with_cuts(planes: Planes, cuts: Planes, points: np.ndarray, needed: np.ndarray) -> Planes:
    """Add each cut in turn, unless its quantity already reaches the ``needed`` height at its point.

    ``points`` has shape (cuts, inputs), and ``needed`` has shape (cuts,).
    """

    def covered(by: Planes) -> np.ndarray:
        high_enough = points @ by.slopes.T + by.offsets >= needed[:, None]
        return high_enough & (cuts.owners[:, None] == by.owners)

    by_cut, kept = covered(cuts), list[int]()
    for cut in np.flatnonzero(~covered(planes).any(axis=1)).tolist():
        if not by_cut[cut, kept].any():
            kept.append(cut)
    return planes.join(cuts.take(np.array(kept, dtype=int)))
