"""One run of HiGHS on a MILP in matrix form, scaled, on one thread, and with a firm deadline."""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np

from orchestrator.errors import RunError
from orchestrator.solver.milp import Milp, rescale
from orchestrator.solver.result import Status

_MODEL = highspy.HighsModelStatus
_GRACE_S = 2.0  # HiGHS looks at its clock only now and then; this long after the limit we leave it
_OPTIONS = {"output_flag": False, "threads": 1, "mip_abs_gap": 1e-9}


@dataclass(frozen=True, eq=False)
class Answer:
    status: Status
    x: np.ndarray | None = None
    bound: float | None = None


def run(milp: Milp, deadline: float, options: Mapping[str, Any]) -> Answer:
    """``deadline`` is on the clock of ``time.monotonic``. No run depends on an earlier one."""
    if np.any(milp.low > milp.high) or np.any(milp.row_low > milp.row_high):
        return Answer(Status.INFEASIBLE)
    scaled = rescale(milp)
    highs = _loaded(scaled.milp, {**_OPTIONS, **options})
    status, x, bound = _run_until(highs, deadline, bool(milp.integer.any()))
    if status in (_MODEL.kUnboundedOrInfeasible, _MODEL.kUnbounded) and milp.cost.any():
        any_point = run(replace(milp, cost=np.zeros_like(milp.cost)), deadline, options)
        return Answer(Status.UNBOUNDED if any_point.status.solved else any_point.status)
    if status in (_MODEL.kInfeasible, _MODEL.kUnboundedOrInfeasible):
        return Answer(Status.INFEASIBLE)
    limit = bound * scaled.cost_unit if math.isfinite(bound) else None
    if x is None:
        return Answer(Status.NO_SOLUTION, None, limit)
    found = Status.OPTIMAL if status == _MODEL.kOptimal else Status.FEASIBLE
    return Answer(found, np.clip(scaled.origin + x * scaled.unit, milp.low, milp.high), limit)


def _loaded(milp: Milp, options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RunError(f"HiGHS does not accept the option {name}={value!r}")
    matrix = milp.matrix
    accepted = highs.passModel(
        *(len(milp.cost), matrix.shape[0], matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), milp.offset),
        *(milp.cost, milp.low, milp.high, milp.row_low, milp.row_high),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        milp.integer.astype(np.int32),
    )
    if accepted == highspy.HighsStatus.kError:
        largest = np.abs(matrix.data).max(initial=0)
        raise RunError(f"HiGHS refused the model, whose largest coefficient is {largest:g}")
    return highs


def _run_until(highs: Any, deadline: float, integer: bool) -> tuple[Any, np.ndarray | None, float]:
    """The model's status, the best solution and the dual bound.

    HiGHS runs in a thread of its own. So Ctrl-C works, an overrun can be left behind, and
    ``threads=1`` holds even where other code has started HiGHS with more.
    """
    stop = threading.Event()
    best: list[tuple[np.ndarray | None, float]] = [(None, -math.inf)]

    def remember(event: Any) -> None:
        best[0] = (np.array(event.data_out.mip_solution), event.data_out.mip_dual_bound)

    highs.cbMipImprovingSolution.subscribe(remember)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stop.is_set()))
    left_s = max(deadline - time.monotonic(), 0.0)
    highs.setOptionValue("time_limit", left_s)
    thread = threading.Thread(target=highs.run, name="highs")
    thread.start()
    try:
        thread.join(min(left_s + _GRACE_S, threading.TIMEOUT_MAX))
    finally:
        stop.set()
    if thread.is_alive():
        return _MODEL.kTimeLimit, *best[0]
    status, info = highs.getModelStatus(), highs.getInfo()
    feasible = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
    x = np.array(highs.getSolution().col_value) if feasible or status == _MODEL.kOptimal else None
    if integer:
        return status, x, info.mip_dual_bound if info.valid else -math.inf
    return status, x, info.objective_function_value if status == _MODEL.kOptimal else -math.inf
