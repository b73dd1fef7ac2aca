"""A MILP in matrix form."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

_SHARE = 1e-6  # of a row's own terms, by which a solution may miss it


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
        low, high = (np.where(self.integer, np.round(x), side) for side in (self.low, self.high))
        return replace(self, low=low, high=high, integer=np.zeros_like(self.integer))

    def rounded(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.integer, np.round(x) + 0.0, x)

    def misses(self, x: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """By how much ``x`` breaks each row; 0 within ``slack`` plus a share of the row's terms."""
        value = self.matrix @ x
        miss = np.maximum(self.row_low - value, value - self.row_high)
        if not (miss > slack + _SHARE * np.abs(value)).any():
            return np.zeros(len(miss))
        slack = slack + _SHARE * (abs(self.matrix) @ np.abs(x))
        return np.where(miss > slack, miss, 0.0)
