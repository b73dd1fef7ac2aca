"""Lower bounds on many linear functions over one polytope within the unit cube."""

import highspy
import numpy as np
from scipy import sparse

from orchestrator.solver.scaling import in_units
from orchestrator.solver.sizes import Entries
from orchestrator.solver.threads import run_here

_OPTIONS = {"output_flag": False, "presolve": "off", "simplex_strategy": 4}  # 4 is the primal


def lowest_values(costs: np.ndarray, matrix: sparse.csr_array, limits: np.ndarray) -> np.ndarray:
    """For each row ``c``, a bound on ``c @ x`` over ``matrix @ x <= limits`` and ``0 <= x <= 1``.

    Each is the Lagrangian bound of the LP's duals, which holds whatever the solver's tolerances.
    """
    height, width = matrix.shape
    entries = Entries.of(matrix)
    row_unit, cost_unit = (
        np.where(size > 0, size, 1.0)
        for size in (entries.row_max(entries.weight), np.abs(costs).max(axis=1, initial=0))
    )
    matrix, limits = in_units(matrix, row_unit, np.ones(width)), limits / row_unit
    costs = costs / cost_unit[:, None]
    highs = highspy.Highs()
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)  # the primal simplex keeps its basis feasible
    highs.addVars(width, np.zeros(width), np.ones(width))
    starts, indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    highs.addRows(
        height, np.full(height, -np.inf), limits, matrix.nnz, starts, indices, matrix.data
    )
    every = np.arange(width, dtype=np.int32)
    duals = np.zeros((len(costs), height))
    for cost, dual in zip(costs, duals, strict=True):
        highs.changeColsCost(width, every, cost)
        run_here(highs)
        solution = highs.getSolution()
        if solution.dual_valid:
            dual[:] = np.minimum(solution.row_dual, 0)
    return cost_unit * (duals @ limits + np.minimum(costs - duals @ matrix, 0).sum(axis=1))
