"""The cells into which all of an ensemble's thresholds cut a feature.

A gap at each rule of each leaf would lose a cell that is thinner than the gap, such as the one
that LightGBM gives to an exact zero: the leaves of the other trees would end before it. So a leaf
runs from the start of its first cell to the end of its last.

Thin cells side by side are closer than a solver can tell apart. Each threshold t between two of
them gets a binary b, which is 1 where x <= t, so that all trees fall on the same side:

    b_k <= b_(k+1);    Σ leaves wholly below t <= b;    Σ leaves wholly above t <= 1 - b
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from orchestrator.embedding.domain import Domain
from orchestrator.embedding.encoding import Encoding
from orchestrator.surrogates import Leaves

_CROWDED = 0.9  # of the gap: cells that are closer than this get a binary between them


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of one feature that hold a point, and each leaf's first and last among them."""

    start: np.ndarray
    end: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, leaves: Leaves, domain: Domain, feature: int) -> Self:
        lower, upper = leaves.lower[:, feature], leaves.upper[:, feature]
        edges = np.unique(np.concatenate([[-np.inf, np.inf], lower, upper]))
        start, end, alive = domain[[feature]].inset(edges[:-1, None], edges[1:, None])
        first = np.searchsorted(edges[:-1][alive], lower)
        last = np.searchsorted(edges[1:][alive], upper, side="right") - 1
        return cls(start[alive, 0], end[alive, 0], first, last)


def spanned(leaves: Leaves, domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The closed box of each leaf's cells, and which leaves have any."""
    start, end = np.empty_like(leaves.lower), np.empty_like(leaves.upper)
    alive = np.ones(len(leaves), dtype=bool)
    for feature in range(start.shape[1]):
        cells = Cells.of(leaves, domain, feature)
        alive &= cells.first <= cells.last
        start[:, feature] = np.append(cells.start, np.inf)[cells.first]
        end[:, feature] = np.append(cells.end, -np.inf)[cells.last]
    return start, end, alive


def keep_apart(
    encoding: Encoding, leaves: Leaves, domain: Domain, columns: np.ndarray, trees: list[np.ndarray]
) -> None:
    """``columns`` are 1 where the point is in each leaf, and ``trees`` group the leaves."""
    for feature, gap in enumerate(domain.gap):
        cells = Cells.of(leaves, domain, feature)
        crowded = np.flatnonzero(cells.start[1:] - cells.end[:-1] < _CROWDED * gap)
        if not len(crowded):
            continue
        below = encoding.variables("below", len(crowded), binary=True)
        for k in range(1, len(below)):
            encoding.row(below[k - 1 : k + 1], [-1, 1], low=0)
        for members in trees:
            own, first, last = columns[members], cells.first[members], cells.last[members]
            for k in np.flatnonzero(np.isin(crowded, last)).tolist():
                side = own[last <= crowded[k]]
                encoding.row([*side, below[k]], [1] * len(side) + [-1], high=0)
            for k in np.flatnonzero(np.isin(crowded + 1, first)).tolist():
                encoding.row([*own[first > crowded[k]], below[k]], high=1)
