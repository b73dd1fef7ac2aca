"""A linear program in matrix form, for many warm re-solves that change only bounds."""

import math
from dataclasses import astuple, replace

import highspy
import numpy as np
from scipy import sparse

from orchestrator.errors import RunError
from orchestrator.solver.highs import run
from orchestrator.solver.milp import Milp
from orchestrator.solver.result import Status
from orchestrator.solver.scaling import (
    ROUNDING,
    Columns,
    column_units,
    in_units,
    rescale,
    row_units,
)
from orchestrator.solver.threads import run_here

_STATUS = highspy.HighsModelStatus


class LinearProgram:
    """Minimise ``cost @ x`` with ``rows[0] <= matrix @ x <= rows[1]`` and ``x`` within ``bounds``.

    A re-solve starts from the last basis, so among equal optima the answer depends on the
    earlier solves. ``forget`` ends that dependence.

    The units for HiGHS follow from the first bounds. An answer that breaks a row in the caller's
    units is discarded, and the program as it stands is solved afresh.
    """

    def __init__(
        self,
        cost: np.ndarray,
        matrix: np.ndarray | sparse.sparray,
        rows: tuple[np.ndarray, np.ndarray],
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> None:
        cost, *sides = (np.array(part, dtype=float) for part in (cost, *rows, *bounds))
        self._lp = lp = _program(cost, sparse.csr_array(matrix, dtype=float), *sides)
        scaled = rescale(_unfixed(lp))
        self._columns, self._row_unit = scaled.columns, np.empty(0)
        self._moved, self._slack = np.empty(0), np.empty(0)
        self._highs = highspy.Highs()
        for option, value in (("output_flag", False), ("presolve", "off")):
            self._highs.setOptionValue(option, value)
        every = np.arange(len(cost), dtype=np.int32)
        self._highs.addVars(len(cost), *self._scaled_bounds(every, lp.low, lp.high))
        self._highs.changeColsCost(len(cost), every, scaled.milp.cost)
        self._pass_rows(lp.matrix, lp.row_low, lp.row_high)

    def bound_columns(self, which: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """``which`` holds increasing indices."""
        self._lp.low[which], self._lp.high[which] = low, high
        self._highs.changeColsBounds(len(which), which, *self._scaled_bounds(which, low, high))

    def bound_rows(self, which: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """``which`` holds increasing indices."""
        self._lp.row_low[which], self._lp.row_high[which] = low, high
        moved, unit = self._moved[which], self._row_unit[which]
        self._highs.changeRowsBounds(len(which), which, (low - moved) / unit, (high - moved) / unit)

    def add_columns(self, low: np.ndarray, high: np.ndarray) -> None:
        """Variables with no cost, in no row so far. The basis is kept."""
        lp, count, none = self._lp, len(low), np.empty(0)
        ends = np.array([low, high], dtype=float)
        alone = _program(np.zeros(count), sparse.csr_array((0, count)), none, none, *ends)
        parts = zip(astuple(self._columns), astuple(column_units(_unfixed(alone))), strict=True)
        self._columns = Columns(*map(np.concatenate, parts))
        lp.matrix.resize((len(lp.row_low), len(lp.cost) + count))
        cost, bounds = np.append(lp.cost, alone.cost), np.hstack([[lp.low, lp.high], ends])
        self._lp = _program(cost, lp.matrix, lp.row_low, lp.row_high, *bounds)
        self._highs.addVars(count, *self._scaled_bounds(np.arange(len(lp.cost), len(cost)), *ends))

    def add_rows(
        self, matrix: np.ndarray | sparse.sparray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """The basis is kept."""
        lp, rows = self._lp, sparse.csr_array(matrix, dtype=float, copy=True)
        rows.resize((len(low), len(lp.cost)))
        self._lp = replace(
            lp,
            matrix=sparse.vstack([lp.matrix, rows], format="csr"),
            row_low=np.append(lp.row_low, low),
            row_high=np.append(lp.row_high, high),
        )
        self._pass_rows(rows, low, high)

    def forget(self) -> None:
        self._highs.clearSolver()

    def solve(self) -> np.ndarray | None:
        """An optimal point, or None if there is no feasible one."""
        run_here(self._highs)
        if self._highs.getModelStatus() not in (_STATUS.kOptimal, _STATUS.kInfeasible):
            self.forget()  # an old basis can be singular under new bounds
            run_here(self._highs)
        status = self._highs.getModelStatus()
        if status == _STATUS.kInfeasible:
            return None
        if status == _STATUS.kOptimal:
            x = self._columns.origin + self._columns.unit * self._highs.getSolution().col_value
            x = np.minimum(np.maximum(x, self._lp.low), self._lp.high)
            if not self._lp.misses(x, self._slack).any():
                return x
        answer = run(self._lp, math.inf, {})
        if answer.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            raise RunError(f"HiGHS ended a linear program as {answer.status}")
        return answer.x

    def _scaled_bounds(
        self, which: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        origin, unit = self._columns.origin[which], self._columns.unit[which]
        return (low - origin) / unit, (high - origin) / unit

    def _pass_rows(self, matrix: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> None:
        columns = self._columns
        unit, moved = row_units(matrix, matrix, columns), matrix @ columns.origin
        self._row_unit, self._moved = np.append(self._row_unit, unit), np.append(self._moved, moved)
        self._slack = np.append(self._slack, ROUNDING * (abs(matrix) @ columns.size))
        rows, sides = in_units(matrix, unit, columns.unit), (np.array([low, high]) - moved) / unit
        passed = self._highs.addRows(
            len(low), *sides, rows.nnz, rows.indptr, rows.indices, rows.data
        )
        if passed == highspy.HighsStatus.kError:
            raise RunError("HiGHS refused a row, which may hold a NaN or an infinite coefficient")


def _program(cost: np.ndarray, matrix: sparse.csr_array, *sides: np.ndarray) -> Milp:
    """``sides`` are the rows' low and high ends, and then the columns'."""
    row_low, row_high, low, high = sides
    return Milp(cost, 0.0, matrix, row_low, row_high, low, high, np.zeros(len(cost), dtype=bool))


def _unfixed(lp: Milp) -> Milp:
    """For choosing units: a column that is fixed now may take other values later."""
    fixed = lp.low >= lp.high
    reach = np.where(lp.low == 0, np.inf, np.abs(lp.low))
    return replace(lp, low=np.where(fixed, -reach, lp.low), high=np.where(fixed, reach, lp.high))
