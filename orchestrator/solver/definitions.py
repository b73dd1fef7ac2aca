"""Moves a cost that a row defines, as in ``total == fuel + 1e12 * shed``, into the objective.

A row must hold to a tolerance of its largest coefficient, which hides the rest of it. Among the
costs, a penalty can be dealt with.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from orchestrator.solver.milp import Milp
from orchestrator.solver.sizes import Entries

_WIDE = 2.0**20  # from a row's least coefficient to its largest, about the solver's tolerance


@dataclass(frozen=True, eq=False)
class Definitions:
    """``x[columns] = constants + terms @ x``, for priced columns that stand in no other row."""

    rows: np.ndarray
    columns: np.ndarray
    terms: sparse.csr_array
    constants: np.ndarray

    @classmethod
    def of(cls, milp: Milp) -> Self | None:
        """None if there is none, or no row is wide enough for it to matter."""
        open_ = np.isinf(milp.high - milp.low) & ~milp.integer & (milp.cost != 0)
        if not open_.any():
            return None
        entries = Entries.of(milp.matrix)
        wide = entries.row_max(entries.weight) > _WIDE * entries.row_min(entries.weight)
        row, column, weight = entries.row, entries.column, milp.matrix.data
        alone = open_ & (np.bincount(column, minlength=len(open_)) == 1)
        # The side against which the cost pushes the row.
        side = np.where(weight * milp.cost[column] > 0, milp.row_low[row], milp.row_high[row])
        # A slack beside other priced columns usually rests on its bound, and so defines nothing.
        total = np.isinf(milp.low[column]) & np.isinf(milp.high[column])
        total |= entries.row_sum(milp.cost[column] != 0)[row] == 1
        usable = np.flatnonzero(alone[column] & np.isfinite(side) & total & (weight != 0))
        if not (wide.any() and len(usable)):
            return None
        own = usable[np.unique(row[usable], return_index=True)[1]]
        others = sparse.diags_array(np.isin(np.arange(len(open_)), column[own], invert=True) * 1.0)
        terms = sparse.diags_array(-1 / weight[own]) @ milp.matrix[row[own]] @ others
        return cls(row[own], column[own], sparse.csr_array(terms), side[own] / weight[own])

    def substituted(self, milp: Milp) -> Milp:
        """A relaxation, as it lacks the bounds of the defined columns."""
        prices, kept = milp.cost[self.columns], np.setdiff1d(range(len(milp.row_low)), self.rows)
        cost, low, high = milp.cost + prices @ self.terms, milp.low.copy(), milp.high.copy()
        cost[self.columns] = low[self.columns] = high[self.columns] = 0.0
        rows = (milp.matrix[kept], milp.row_low[kept], milp.row_high[kept])
        return Milp(cost, milp.offset + prices @ self.constants, *rows, low, high, milp.integer)

    def completed(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[self.columns] = self.constants + self.terms @ x
        return x
