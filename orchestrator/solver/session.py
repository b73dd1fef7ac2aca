"""Many small, well-scaled programs in turn, whose rows can be added as they prove necessary."""

from dataclasses import dataclass

import highspy
import numpy as np

from orchestrator.solver.highs import pass_model
from orchestrator.solver.milp import Milp
from orchestrator.solver.threads import run_here

_MODEL = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "mip_abs_gap": 1e-9,
    # These take milliseconds each, which is longer than the search of a small program.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


@dataclass(frozen=True, eq=False)
class Vertex:
    x: np.ndarray
    prices: np.ndarray
    """What the cost gains for each unit by which a row is tightened; 0 with integer columns."""
    gap: float
    """By how much the cost may be above the optimum, if the time ran out."""


class Session:
    """The caller scales columns, rows and costs to about 1."""

    def __init__(self, time_limit_s: float, gap: float) -> None:
        self._highs, self._time_limit_s = highspy.Highs(), time_limit_s
        for name, value in {**_OPTIONS, "mip_rel_gap": gap}.items():
            self._highs.setOptionValue(name, value)

    def load(self, milp: Milp) -> None:
        """Nothing of the earlier programs is kept, so no answer depends on them."""
        self._integer = bool(milp.integer.any())
        pass_model(self._highs, milp)

    def add_rows(self, columns: np.ndarray, coefficients: np.ndarray, high: np.ndarray) -> None:
        """``coefficients[i] @ x[columns[i]] <= high[i]``."""
        count, width = coefficients.shape
        starts = np.arange(count, dtype=np.int32) * width
        low, where = np.full(count, -np.inf), columns.ravel().astype(np.int32)
        self._highs.addRows(count, low, high, count * width, starts, where, coefficients.ravel())

    def solve(self) -> Vertex | None:
        highs = self._highs
        # The clock of a linear program runs on from one solve to the next.
        highs.setOptionValue("time_limit", self._time_limit_s if self._integer else np.inf)
        run_here(highs)
        status, gap = highs.getModelStatus(), 0.0
        if status == _MODEL.kTimeLimit and highs.getSolution().value_valid:
            info = highs.getInfo()
            gap = max(info.objective_function_value - info.mip_dual_bound, 1e-12)
        elif status != _MODEL.kOptimal:
            return None
        solution = highs.getSolution()
        prices = np.zeros(highs.getNumRow()) if self._integer else np.abs(solution.row_dual)
        return Vertex(np.array(solution.col_value), prices, gap)
