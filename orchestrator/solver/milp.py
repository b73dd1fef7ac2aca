"""A MILP in matrix form, and its rescaling for a solver whose tolerances are absolute."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

_SMALL = 1 / 16  # columns and rows of at least this size are left in their own units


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


@dataclass(frozen=True, eq=False)
class Rescaled:
    """The original columns are ``origin + unit * x``, and its cost ``cost_unit`` times this."""

    milp: Milp
    origin: np.ndarray
    unit: np.ndarray
    cost_unit: float


def rescale(milp: Milp) -> Rescaled:
    """Blow up small columns, rows and costs, and move fixed columns to the right-hand side.

    To a variable between 0 and 1e-5, a tolerance of 1e-6 would be a tenth of its range. The factors
    are powers of two, so they round nothing.
    """
    fixed = milp.low == milp.high
    span = np.where(milp.integer, 1.0, milp.high - milp.low)
    origin = np.where(fixed | (span < _SMALL), milp.low, 0.0)
    matrix = milp.matrix.copy()
    moved = matrix @ origin
    matrix.data[fixed[matrix.indices]] = 0
    matrix.eliminate_zeros()
    row, column = np.repeat(np.arange(len(moved)), np.diff(matrix.indptr)), matrix.indices
    size, row_low, row_high = np.abs(matrix.data), milp.row_low - moved, milp.row_high - moved

    # An unbounded column, such as a distance, is as large as the largest thing in a row with it.
    free = ~np.isfinite(span)
    span[free] = _magnitude(milp.low, milp.high)[free]
    for _ in range(10):
        beside = np.maximum(
            _magnitude(row_low, row_high), _largest(size * span[column], row, moved)
        )
        grown = np.where(free, np.minimum(_largest(beside[row] / size, column, span), 1.0), span)
        if np.all(grown <= 1.001 * span):
            break
        span = np.maximum(grown, span)
    else:
        span[free] = 1.0

    unit = _unit(span)
    row_unit = _unit(_largest(size * unit[column], row, moved))
    matrix.data *= unit[column] / row_unit[row]
    cost = np.where(fixed, 0.0, milp.cost) * unit
    cost_unit = float(_unit(np.abs(cost).max(keepdims=True))[0])
    scaled = Milp(
        cost / cost_unit,
        (milp.offset + milp.cost @ origin) / cost_unit,
        matrix,
        row_low / row_unit,
        row_high / row_unit,
        (milp.low - origin) / unit,
        (milp.high - origin) / unit,
        milp.integer,
    )
    return Rescaled(scaled, origin, unit, cost_unit)


def _magnitude(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The larger of each pair's finite ends, or 0."""
    return np.nan_to_num(np.abs([low, high]), posinf=0.0).max(axis=0)


def _largest(values: np.ndarray, group: np.ndarray, like: np.ndarray) -> np.ndarray:
    largest = np.zeros(len(like))
    np.maximum.at(largest, group, values)
    return largest


def _unit(size: np.ndarray) -> np.ndarray:
    small = (size > 0) & (size < _SMALL)
    return np.where(small, np.ldexp(1.0, np.maximum(np.frexp(size)[1], -40)), 1.0)
