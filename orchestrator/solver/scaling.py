"""Units in which the absolute tolerances of HiGHS mean something.

HiGHS drops a coefficient of 1e-9, ignores a cost of 1e-7, and lets a row be off by 1e-6. So
columns, rows and costs that are very small or very large get units of their own. Those of ordinary
size keep the model's. The factors are powers of two, so they round nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orchestrator.solver.milp import Milp
from orchestrator.solver.sizes import INFINITE, LARGE, Entries, column_sizes, magnitude

_SMALL = 1 / 16
_HUGE = 2.0**20  # of a term, whose rounding is then still far below the tolerances
_WIDEST = 2.0**40  # of a coefficient; HiGHS refuses 1e15
_CANCELLING = 2.0**-26  # of the constants moved into a row's side: its least unit
ROUNDING = 1e-12  # of a column's size
_OTHER = 2.0**8  # units that differ by less give the same answer


class _Floor(NamedTuple):
    """A coefficient stays above ``least`` if its term can reach ``share`` of the largest."""

    share: float
    least: float


_IN_ROWS, _IN_COSTS = _Floor(1e-10, 2.0**-22), _Floor(1e-13, 2.0**-10)


@dataclass(frozen=True, eq=False)
class Columns:
    """The model's columns are ``origin + unit * x``."""

    origin: np.ndarray
    unit: np.ndarray
    size: np.ndarray  # the likely distance from the origin, in the model's units
    reach: np.ndarray  # the same, or the range where that is known and larger


@dataclass(frozen=True, eq=False)
class Rescaled:
    """``milp`` is ``original`` in other units, with its fixed columns moved to the sides."""

    original: Milp
    milp: Milp
    columns: Columns
    row_unit: np.ndarray
    cost_unit: float

    def restored(self, x: np.ndarray) -> np.ndarray:
        x = self.columns.origin + x * self.columns.unit
        return np.clip(x, self.original.low, self.original.high)

    def misses(self, x: np.ndarray) -> np.ndarray:
        """By how much a point breaks each original row, beyond rounding."""
        milp, moving = self.original, np.diff(self.original.matrix.indptr) > 0
        if not milp.misses(x, 0.0).any():
            return np.zeros(len(moving))
        # A size is only a guess. It excuses no more than the point's own numbers bear out.
        size = np.minimum(self.columns.size, np.maximum(sizes_at(milp, x), 1.0))
        # A fixed value may come from an earlier solve, with that one's tolerance.
        noise = np.minimum(np.abs(x), np.where(milp.low == milp.high, 1e-7, ROUNDING * size))
        noise[milp.integer] = 0
        return milp.misses(x, np.where(moving, _terms(milp.matrix, noise), 1e-7))

    def tolerates(self, x: np.ndarray, tolerance: float = 1e-5) -> bool:
        """Whether a point keeps the original rows, to a tolerance in these units and in its own."""
        beyond = self.original.misses(x, tolerance * np.minimum(self.row_unit, 1.0)) > 0
        return not (beyond & (self.misses(x) > 0)).any()

    def around(self, x: np.ndarray, misses: np.ndarray) -> "Rescaled | None":
        """Units that suit a solution, if these do not. Bounds of ±1e12 say little about it."""
        milp, old = self.original, self.columns
        far = np.abs(x - old.origin)
        outgrown = ~milp.integer & (far > np.maximum(16 * _HUGE * old.unit, _OTHER * old.size))
        if not (misses.any() or outgrown.any() or (old.unit > 1).any()):
            return None
        entries = _moving(milp)
        terms = np.maximum(entries.row_max(entries.weight * far[entries.column]), misses)
        seen = np.maximum(far, entries.column_max(terms[entries.row] / entries.weight))
        loose = (old.unit > 1) & (seen > 0) & (seen * LARGE < old.size)
        size = np.where(loose, np.maximum(seen, 1.0), np.where(outgrown, far, old.size))
        if not (misses.any() or loose.any() or outgrown.any()):
            return None
        caps = np.where(misses > 0, terms, np.inf)
        size = np.minimum(size, entries.column_min(caps[entries.row] / entries.weight))
        return self._if_other(rescale(milp, size, caps))

    def plainer(self) -> "Rescaled | None":
        """With each range at its word and no column guessed large, if that changes anything."""
        milp, old = self.original, self.columns
        span = milp.high - milp.low
        size = np.where(span < INFINITE, old.reach, np.minimum(old.size, 1.0))
        return None if np.array_equal(size, old.size) else self._if_other(rescale(milp, size))

    def _if_other(self, other: "Rescaled") -> "Rescaled | None":
        ratios = np.append(other.columns.unit / self.columns.unit, other.row_unit / self.row_unit)
        return other if np.any((ratios >= _OTHER) | (ratios <= 1 / _OTHER)) else None


def rescale(milp: Milp, size: np.ndarray | None = None, caps: np.ndarray | None = None) -> Rescaled:
    """``size`` overrides the columns' likely sizes, and ``caps`` limits those of the rows."""
    fixed = milp.low == milp.high
    columns = column_units(milp, size)
    moved = milp.matrix @ columns.origin
    matrix = milp.matrix.copy()
    matrix.data[fixed[matrix.indices]] = 0
    matrix.eliminate_zeros()
    row_unit = row_units(milp.matrix, matrix, columns, caps)
    if len(empty := np.flatnonzero(np.diff(matrix.indptr) == 0)):
        row_unit[empty] = _settled_units(milp, columns.origin)[empty]
    cost = np.where(fixed, 0.0, milp.cost)
    used = np.flatnonzero(cost)
    prices = Entries(np.zeros_like(used), used, np.abs(cost[used]), (1, len(cost)))
    cost_unit = float(_units(prices, columns, _IN_COSTS)[0])
    scaled = Milp(
        cost * columns.unit / cost_unit,
        (milp.offset + milp.cost @ columns.origin) / cost_unit,
        in_units(matrix, row_unit, columns.unit),
        (milp.row_low - moved) / row_unit,
        (milp.row_high - moved) / row_unit,
        (milp.low - columns.origin) / columns.unit,
        (milp.high - columns.origin) / columns.unit,
        milp.integer,
    )
    return Rescaled(milp, scaled, columns, row_unit, cost_unit)


def sizes_at(milp: Milp, x: np.ndarray) -> np.ndarray:
    """For each column, the value at which it would equal the largest term in one of its rows."""
    entries = _moving(milp)
    terms = entries.row_max(entries.weight * np.where(milp.integer, 0.0, np.abs(x))[entries.column])
    return entries.column_max(terms[entries.row] / entries.weight)


def column_units(milp: Milp, size: np.ndarray | None = None) -> Columns:
    """A column is measured from its nearer bound if that is far from zero beside its range."""
    fixed, span = milp.low == milp.high, milp.high - milp.low
    nearest = np.minimum(np.maximum(0.0, milp.low), milp.high)
    shifted = fixed | (~milp.integer & ((span < _SMALL) | (np.abs(nearest) > LARGE)))
    origin = np.where(shifted & np.isfinite(nearest), nearest, 0.0)
    if size is None and span.max(initial=0) <= LARGE:
        size = span
    elif size is None:
        moved = milp.matrix @ origin
        sides = np.maximum(magnitude(milp.row_low, milp.row_high), _terms(milp.matrix, origin))
        left = magnitude(milp.row_low - moved, milp.row_high - moved)
        sides = np.where(left > 1e-14 * sides, left, 0.0)  # less is what rounding has left
        size = column_sizes(_moving(milp), sides, milp.low - origin, milp.high - origin)
    size = np.where(milp.integer, np.maximum(size, 1.0), size)
    unit = np.where(milp.integer | fixed, 1.0, _window(size, LARGE))
    return Columns(origin, unit, size, np.where(span < INFINITE, np.maximum(span, size), size))


def row_units(
    whole: sparse.csr_array,
    moving: sparse.csr_array,
    columns: Columns,
    caps: np.ndarray | None = None,
) -> np.ndarray:
    """``moving`` is the matrix ``whole`` without its fixed columns."""
    unit = _units(Entries.of(moving), columns, _IN_ROWS, caps)
    if not columns.origin.any():
        return unit
    # What is left of a side is no finer than the rounding of the terms that were moved into it.
    moved, shifts = (_terms(part, columns.origin) for part in (whole, moving))
    least = np.maximum(_CANCELLING * moved, np.minimum((moved - shifts) / _HUGE, 1.0))
    return np.where(least > unit, _power(least), unit)


def in_units(matrix: sparse.csr_array, row: np.ndarray, column: np.ndarray) -> sparse.csr_array:
    factors = column[matrix.indices] / np.repeat(row, np.diff(matrix.indptr))
    return sparse.csr_array((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)


def _units(
    entries: Entries, columns: Columns, floor: _Floor, caps: np.ndarray | None = None
) -> np.ndarray:
    """For each row, the unit nearest to 1 that leaves no term huge and none that matters tiny."""
    weight, column = entries.weight, entries.column
    coefficient = weight * columns.unit[column]
    largest = entries.row_max(coefficient)
    term = entries.row_max(weight * columns.size[column])
    unit = np.where(largest < _SMALL, _window(largest, np.inf), np.maximum(term / _HUGE, 1.0))
    matters = weight * columns.reach[column] >= floor.share * term[entries.row]
    unit = np.minimum(unit, entries.row_min(np.where(matters, coefficient, np.inf)) / floor.least)
    if caps is not None:
        unit = np.minimum(unit, np.where(np.isfinite(caps), _window(caps, _HUGE), np.inf))
    return _power(np.maximum(unit, largest / _WIDEST))


def _settled_units(milp: Milp, values: np.ndarray) -> np.ndarray:
    """For a row of fixed columns: its size, unless it compares one number with zero."""
    entries, side = Entries.of(milp.matrix), magnitude(milp.row_low, milp.row_high)
    terms = entries.weight * np.abs(values)[entries.column]
    several = entries.row_sum(terms > 0) + (side > 0) > 1
    return np.where(several, _window(np.maximum(entries.row_sum(terms), side), _HUGE), 1.0)


def _terms(matrix: sparse.csr_array, x: np.ndarray) -> np.ndarray:
    """The sum of the magnitudes of each row's terms."""
    entries = Entries.of(matrix)
    return entries.row_sum(entries.weight * np.abs(x)[entries.column])


def _moving(milp: Milp) -> Entries:
    entries = Entries.of(milp.matrix)
    return entries.where((milp.low != milp.high)[entries.column] & (entries.weight > 0))


def _window(size: np.ndarray, top: float) -> np.ndarray:
    """The unit that takes a small size to about 1, and one above ``top`` to about that."""
    small = (size > 0) & (size < _SMALL)
    return np.where(small, 2 * _power(size), _power(np.maximum(size / top, 1.0)))


def _power(values: np.ndarray) -> np.ndarray:
    """The power of two at or below each value."""
    return np.ldexp(0.5, np.maximum(np.frexp(values)[1], -300))
