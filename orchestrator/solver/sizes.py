"""How large each column of a MILP is likely to be, whatever units the model is written in."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

LARGE = 2.0**12  # a range beyond this may be a loose stand-in for "no bound"
INFINITE = 1e20  # as HiGHS reads a bound
_NOISE = 1e-13  # a coefficient this far below the others of its row and column is rounding
_GROWTHS = 4


class Entries(NamedTuple):
    """The place and magnitude of each coefficient of a matrix."""

    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return cls(row, matrix.indices, np.abs(matrix.data), matrix.shape)

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(self.row[kept], self.column[kept], self.weight[kept], self.shape)

    def row_max(self, values: np.ndarray) -> np.ndarray:
        """The largest of each row's values, or 0."""
        return _reduced(np.maximum, 0.0, values, self.row, self.shape[0])

    def row_min(self, values: np.ndarray) -> np.ndarray:
        return _reduced(np.minimum, np.inf, values, self.row, self.shape[0])

    def row_sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, values, self.shape[0])

    def column_max(self, values: np.ndarray) -> np.ndarray:
        return _reduced(np.maximum, 0.0, values, self.column, self.shape[1])

    def column_mean(self, values: np.ndarray) -> np.ndarray:
        """The geometric mean of each column's positive values, or 0."""
        column, width = self.column[values > 0], self.shape[1]
        logs = np.bincount(column, np.log(values[values > 0]), width)
        count = np.bincount(column, minlength=width)
        return np.where(count > 0, np.exp(logs / np.maximum(count, 1)), 0.0)

    def column_min(self, values: np.ndarray) -> np.ndarray:
        return _reduced(np.minimum, np.inf, values, self.column, self.shape[1])


def magnitude(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The larger of each pair's finite ends, or 0."""
    ends = np.abs([low, high])
    return np.where(ends < INFINITE, ends, 0.0).max(axis=0)


def column_sizes(
    entries: Entries, sides: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A column's range, if that is moderate.

    Any other, such as a distance or a slack, is about as large as the largest things in its
    rows, though no larger than its range. ``sides`` holds the magnitude of each right-hand side.
    """
    span = high - low
    bounded = span < INFINITE
    open_ = span > LARGE
    if not open_.any():
        return span
    in_row, in_column = entries.row_max(entries.weight), entries.column_max(entries.weight)
    entries = entries.where(
        entries.weight > _NOISE * np.minimum(in_row[entries.row], in_column[entries.column])
    )
    asking = entries.where(open_[entries.column])
    least = np.where(bounded, 1.0, magnitude(low, high))
    stated = np.where(bounded, span, least)
    size, growths = np.where(open_, 0.0, span), 0
    while True:
        beside = np.maximum(sides, entries.row_max(entries.weight * size[entries.column]))
        suggested = beside[asking.row] / asking.weight
        seen = asking.column_mean(suggested)  # the largest would snowball along a chain of rows
        seen = np.where(seen > 0, np.clip(seen, least, span), 0.0)
        if (first := (size == 0) & (seen > 0)).any():
            size = np.where(first, seen, size)
        elif (alone := (size == 0) & (stated > 0)).any():
            size = np.where(alone, stated, size)
        elif growths < _GROWTHS and (grown := seen > LARGE * size).any():
            size, growths = np.where(grown, seen, size), growths + 1
        else:
            break
    # Too small a unit hides a column's effect from HiGHS, and no check of the solution shows it.
    size = np.maximum(size, np.minimum(asking.column_max(suggested), np.where(bounded, span, 1.0)))
    return np.where(open_ & (size == 0), 1 / np.where(in_column > 0, in_column, 1.0), size)


def _reduced(
    pick: np.ufunc, empty: float, values: np.ndarray, group: np.ndarray, count: int
) -> np.ndarray:
    found = np.full(count, empty)
    pick.at(found, group, values)
    return found
