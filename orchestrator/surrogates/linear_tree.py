"""A regression tree with oblique splits and linear leaves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.surrogates.points import as_points


@dataclass(frozen=True, eq=False)
class LinearTree:
    """Each node holds ``weights[node] @ x + offsets[node]``.

    A split sends a point right where that is positive, and at a leaf it is the prediction.
    Node 0 is the root, and children come after their parent.
    """

    weights: np.ndarray
    offsets: np.ndarray
    left: np.ndarray  # -1 at a leaf
    right: np.ndarray
    names: tuple[str, ...] | None = None
    classes: None = None
    importances: np.ndarray | None = None

    @property
    def n_features(self) -> int:
        return self.weights.shape[1]

    @property
    def size(self) -> int:
        """The number of leaves, each of which takes a binary."""
        return int((self.left < 0).sum())

    def predict(self, x: Any) -> np.ndarray:
        values = as_points(x, self.n_features, self.names) @ self.weights.T + self.offsets
        node = np.zeros(len(values), dtype=int)
        for split in np.flatnonzero(self.left >= 0):
            here = node == split
            node[here] = np.where(values[here, split] > 0, self.right[split], self.left[split])
        return values[np.arange(len(values)), node]

    def scores(self, x: Any) -> np.ndarray:
        return self.predict(x)[:, None]
