"""A MILP in matrix form."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

_SHARE = 1e-6  # of a row's own terms, by which a solution may miss it
ROUNDED_SUM = 2.0**-49  # of a sum's terms, by which a few roundings may move it


@dataclass(frozen=True, eq=False)
class Milp:
    """Minimise ``cost @ x + offset`` with ``row_low <= matrix @ x <= row_high``."""

    cost: np.ndarray
    offset: float
    matrix: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray

    def with_integers_of(self, x: np.ndarray) -> Self:
        """The linear program that is left once the integer columns are fixed at ``x``."""
        return replace(self.fixed_at(x), integer=np.zeros_like(self.integer))

    def fixed_at(self, x: np.ndarray) -> Self:
        """With the bounds of the integer columns at ``x``."""
        low, high = (np.where(self.integer, np.round(x), side) for side in (self.low, self.high))
        return replace(self, low=low, high=high)

    def without_fixed_integers(self) -> Self:
        """Their terms are exact, so in the sides they leave no trace of a big-M."""
        if not (fixed := self.integer & (self.low == self.high)).any():
            return self
        moved, matrix = self.matrix @ np.where(fixed, self.low, 0.0), self.matrix.copy()
        matrix.data[fixed[matrix.indices]] = 0
        matrix.eliminate_zeros()
        # A row that is left empty and was kept to its share is now kept exactly.
        kept = (np.diff(matrix.indptr) == 0) & (self.misses(np.where(fixed, self.low, 0.0), 0) == 0)
        low, high = self.row_low - moved, self.row_high - moved
        low, high = np.where(kept, -np.inf, low), np.where(kept, np.inf, high)
        return replace(self, matrix=matrix, row_low=low, row_high=high)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.integer, np.round(x) + 0.0, x)

    def misses(self, x: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
        """By how much ``x`` breaks each row; 0 within ``slack`` plus a share of the row's terms.

        The integers' terms count as 1 at most, or a big-M would excuse anything beside it.
        """
        whole = np.where(self.integer, x, 0.0)
        value, moved = self.matrix @ (x - whole), self.matrix @ whole
        miss = np.maximum(self.row_low - moved - value, value - (self.row_high - moved))
        if not (miss > slack + _SHARE * np.abs(value)).any():
            return np.zeros(len(miss))
        weights = abs(self.matrix)
        terms, exact = weights @ np.abs(x - whole), weights @ np.abs(whole)
        slack = slack + _SHARE * (terms + np.minimum(exact, 1.0)) + ROUNDED_SUM * exact
        return np.where(miss > slack, miss, 0.0)
