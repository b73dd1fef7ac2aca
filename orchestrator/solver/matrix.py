"""A linear program in matrix form, for many warm re-solves that change only bounds."""

import highspy
import numpy as np
from scipy import sparse

from orchestrator.errors import RunError

_STATUS = highspy.HighsModelStatus


class LinearProgram:
    """Minimise ``cost @ x`` with ``rows[0] <= matrix @ x <= rows[1]`` and ``x`` within ``bounds``.

    A re-solve starts from the last basis, so among equal optima the answer depends on the
    earlier solves. ``forget`` ends that dependence.
    """

    def __init__(
        self,
        cost: np.ndarray,
        matrix: np.ndarray | sparse.sparray,
        rows: tuple[np.ndarray, np.ndarray],
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> None:
        columns = sparse.csc_array(matrix)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = columns.shape
        lp.col_cost_ = np.asarray(cost, dtype=float)
        lp.col_lower_, lp.col_upper_ = bounds
        lp.row_lower_, lp.row_upper_ = rows
        lp.a_matrix_.format_ = highspy.MatrixFormat.kColwise
        lp.a_matrix_.start_ = columns.indptr
        lp.a_matrix_.index_ = columns.indices
        lp.a_matrix_.value_ = columns.data
        self._highs = highspy.Highs()
        for option, value in (("output_flag", False), ("threads", 1), ("presolve", "off")):
            self._highs.setOptionValue(option, value)
        self._highs.passModel(lp)

    def bound_columns(self, which: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """``which`` holds increasing indices."""
        self._highs.changeColsBounds(len(which), which, low, high)

    def bound_rows(self, which: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """``which`` holds increasing indices."""
        self._highs.changeRowsBounds(len(which), which, low, high)

    def add_columns(self, low: np.ndarray, high: np.ndarray) -> None:
        """Variables with no cost, in no row so far. The basis is kept."""
        self._highs.addVars(len(low), low, high)

    def add_rows(
        self, matrix: np.ndarray | sparse.sparray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """The basis is kept."""
        rows = sparse.csr_array(matrix)
        self._highs.addRows(len(low), low, high, rows.nnz, rows.indptr, rows.indices, rows.data)

    def forget(self) -> None:
        self._highs.clearSolver()

    def solve(self) -> np.ndarray | None:
        """An optimal point, or None if there is no feasible one."""
        self._highs.run()
        if self._highs.getModelStatus() not in (_STATUS.kOptimal, _STATUS.kInfeasible):
            self.forget()  # an old basis can be singular under new bounds
            self._highs.run()
        status = self._highs.getModelStatus()
        if status == _STATUS.kOptimal:
            return np.array(self._highs.getSolution().col_value)
        if status == _STATUS.kInfeasible:
            return None
        raise RunError(f"HiGHS ended a linear program as {self._highs.modelStatusToString(status)}")
