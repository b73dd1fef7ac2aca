"""The leaves that a tree formulation chooses among."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.embedding.cells import spanned
from orchestrator.embedding.domain import Domain
from orchestrator.surrogates import Leaves, Surrogate, Trees
from orchestrator.surrogates.points import class_index


@dataclass(frozen=True, eq=False)
class Boxes:
    """Leaves, and for each the closed box ``start <= x <= end`` that a solution may use."""

    trees: Trees
    domain: Domain
    leaves: Leaves
    start: np.ndarray
    end: np.ndarray

    def by_tree(self) -> list[np.ndarray]:
        """The positions of each tree's leaves."""
        firsts = np.searchsorted(self.leaves.tree, np.arange(1, self.trees.n_trees))
        return np.split(np.arange(len(self.leaves)), firsts)

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """``start`` and ``end`` as shares of each range: 0 and 1 where there is no rule."""
        end = np.where(np.isfinite(self.end), self.domain.shares(self.end), 1.0)
        return self.domain.shares(self.start), end


def leaf_boxes(
    trees: Trees, domain: Domain, winner: int | None = None, clearance: Any = 0.0
) -> Boxes:
    """The leaves within the domain, or those that predict class ``winner``.

    In a single tree, every rule moves inward by ``clearance``, in each feature's own units.
    """
    leaves = trees.leaves(domain.low, domain.high)
    if winner is not None:
        leaves = leaves[leaves.value.argmax(axis=1) == winner]
    if trees.n_trees > 1:
        start, end, alive = spanned(leaves, domain)
    else:
        start, end, alive = domain.inset(leaves.lower + clearance, leaves.upper - clearance)
    return Boxes(trees, domain, leaves[alive], start[alive], end[alive])


def is_classification_tree(surrogate: Surrogate) -> bool:
    return isinstance(surrogate, Trees) and surrogate.single and surrogate.classes is not None


def accepted_boxes(
    surrogate: Surrogate,
    label: Any,
    low: np.ndarray,
    high: np.ndarray,
    margin: float = 0.0,
    scale: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The closed boxes among which ``embed`` lets continuous inputs with these bounds choose.

    Both arrays are leaves × features, and infinite where a leaf has no rule or the bounds imply
    it. None unless the surrogate is a single classification tree.
    """
    if not (isinstance(surrogate, Trees) and surrogate.single and surrogate.classes):
        return None
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    domain = Domain(low, high, np.zeros(len(low), dtype=bool))
    clearance = margin * (domain.span if scale is None else np.asarray(scale, dtype=float))
    boxes = leaf_boxes(surrogate, domain, class_index(surrogate.classes, label), clearance)
    return boxes.start, boxes.end
