"""HiGHS on a MILP in matrix form: scaled, checked, on one thread, and with a firm deadline.

With the option ``OWN_SEARCH``, a small program goes to ``branching`` first, under the same checks.
"""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np

from orchestrator.errors import RunError
from orchestrator.solver.milp import Milp
from orchestrator.solver.result import Status
from orchestrator.solver.scaling import Rescaled, rescale
from orchestrator.solver.sizes import magnitude

OWN_SEARCH = "own_search"
_MODEL = highspy.HighsModelStatus
_GRACE_S = 2.0  # HiGHS looks at its clock only now and then; this long after the limit we leave it
_POLISH_S = 2.0  # granted past the deadline, so that a solution found in time is not lost
_REFINEMENTS = 4  # further runs, each in units that suit the solution before
_BRANCHINGS = 12
_OPTIONS = {"output_flag": False, "threads": 1, "mip_abs_gap": 1e-9}
_POLISH_COST = 1e-5  # of the cost's terms, by which a polished solution may be dearer
_SMALL_MISS = 1e-5  # of a row's unit, forgiven where its side is zero


@dataclass(frozen=True, eq=False)
class Answer:
    status: Status
    x: np.ndarray | None = None
    bound: float | None = None


def run(milp: Milp, deadline: float, options: Mapping[str, Any]) -> Answer:
    """``deadline`` is on the clock of ``time.monotonic``. No run depends on an earlier one.

    A solution has whole numbers in its integer columns, and keeps the rows as they were given.
    """
    return _checked(milp, deadline, options, _BRANCHINGS)


def polish(milp: Milp, x: np.ndarray, deadline: float) -> np.ndarray | None:
    """The best point with the integers of ``x``, to a tight tolerance."""
    limit = max(deadline, time.monotonic() + _POLISH_S)
    return run(milp.with_integers_of(x), limit, {"primal_feasibility_tolerance": 1e-9}).x


def _checked(milp: Milp, deadline: float, options: Mapping[str, Any], branchings: int) -> Answer:
    if np.any(milp.low > milp.high) or np.any(milp.row_low > milp.row_high):
        return Answer(Status.INFEASIBLE)
    scaled = rescale(milp)
    answer = _once(scaled, deadline, options)
    if answer.x is None and time.monotonic() < deadline and (plainer := scaled.plainer()):
        second = _once(plainer, deadline, options)
        if second.x is not None and not scaled.misses(milp.rounded(second.x)).any():
            scaled, answer = plainer, second
    for refinements in reversed(range(_REFINEMENTS + 1)):
        if answer.x is None:
            return answer
        x, misses = _tidied(scaled, answer.x, deadline)
        closer = scaled.around(x, misses) if refinements else None
        if closer is None:
            break
        second = _once(closer, deadline, options)
        if not (second.status == Status.OPTIMAL or misses.any()):
            break
        if second.status == Status.NO_SOLUTION:
            scaled = closer
            break
        scaled, answer = closer, second
    if not misses.any() or scaled.tolerates(x):
        return replace(answer, x=x)
    return _branched(milp, answer, misses, deadline, options, branchings)


def _tidied(scaled: Rescaled, found: np.ndarray, deadline: float) -> tuple[np.ndarray, np.ndarray]:
    """The solution with whole integers, and by how much it misses each row.

    A binary at 0.999999 opens a big-M row. Fixing the integers and solving again closes it.
    """
    milp = scaled.original
    x = milp.rounded(found)
    misses = scaled.misses(x)
    clean = not misses.any() and np.abs(x - found).max() < 1e-10
    if clean or not milp.integer.any():
        return x, misses
    polished = polish(milp, x, deadline)
    terms = np.abs(milp.cost) @ np.abs(x - scaled.columns.origin)
    room = _POLISH_COST * (terms + scaled.cost_unit)
    if polished is not None and milp.cost @ (polished - found) <= room:
        return polished, np.zeros_like(misses)
    # Against a side of zero, a miss within the tolerance says nothing about the model's scale.
    sided = magnitude(scaled.milp.row_low, scaled.milp.row_high) > 0
    return x, np.where(sided | (misses > _SMALL_MISS * np.minimum(scaled.row_unit, 1)), misses, 0.0)


def _branched(
    milp: Milp,
    answer: Answer,
    misses: np.ndarray,
    deadline: float,
    options: Mapping[str, Any],
    branchings: int,
) -> Answer:
    """HiGHS takes 1e-7 for a whole number, which opens a big-M row. Solve on each side of it."""
    assert answer.x is not None
    leaks = np.abs(answer.x - milp.rounded(answer.x)) * ((misses > 0) @ abs(milp.matrix))
    if not (branchings and leaks.any()):
        return Answer(Status.NO_SOLUTION, None, answer.bound)
    split = np.arange(len(leaks)) == leaks.argmax()
    below = replace(milp, high=np.where(split, np.floor(answer.x), milp.high))
    above = replace(milp, low=np.where(split, np.ceil(answer.x), milp.low))
    sides = [_checked(side, deadline, options, branchings - 1) for side in (below, above)]
    sides = [side for side in sides if side.status != Status.INFEASIBLE]
    if not sides:
        return Answer(Status.INFEASIBLE)
    proved = all(side.status == Status.OPTIMAL for side in sides)
    bound = min(side.bound or 0.0 for side in sides) if proved else answer.bound
    points = [side.x for side in sides if side.x is not None]
    if not points:
        return Answer(Status.NO_SOLUTION, None, bound)
    best = min(points, key=lambda x: float(milp.cost @ x))
    return Answer(Status.OPTIMAL if proved else Status.FEASIBLE, best, bound)


def _once(scaled: Rescaled, deadline: float, options: Mapping[str, Any]) -> Answer:
    rest = {name: value for name, value in options.items() if name != OWN_SEARCH}
    own = _by_branching(scaled, deadline, rest) if options.get(OWN_SEARCH) else None
    if own is None:
        return _by_highs(scaled, deadline, rest)
    if own.status in (Status.OPTIMAL, Status.INFEASIBLE) or time.monotonic() >= deadline:
        return own
    other, cost = _by_highs(scaled, deadline, rest), scaled.original.cost
    if own.x is None or other.status == Status.UNBOUNDED:
        return other
    proved = other.status == Status.OPTIMAL
    return other if other.x is not None and (proved or cost @ other.x < cost @ own.x) else own


def _by_branching(scaled: Rescaled, deadline: float, options: Mapping[str, Any]) -> Answer | None:
    from orchestrator.solver import branching  # loads numba

    if not branching.suits(scaled.milp):
        return None
    status, x, bound = branching.search(scaled.milp, deadline, options.get("mip_rel_gap", 0.0))
    limit = float(bound * scaled.cost_unit) if math.isfinite(bound) else None
    return Answer(status, None if x is None else scaled.restored(x), limit)


def _by_highs(scaled: Rescaled, deadline: float, options: Mapping[str, Any]) -> Answer:
    milp = scaled.original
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
    return Answer(found, scaled.restored(x), limit)


def _loaded(milp: Milp, options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RunError(f"HiGHS does not accept the option {name}={value!r}")
    if pass_model(highs, milp) == highspy.HighsStatus.kError:
        largest = np.abs(milp.matrix.data).max(initial=0)
        raise RunError(f"HiGHS refused the model, whose largest coefficient is {largest:g}")
    return highs


def pass_model(highs: Any, milp: Milp) -> highspy.HighsStatus:
    matrix = milp.matrix
    return highs.passModel(
        *(len(milp.cost), matrix.shape[0], matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), milp.offset),
        *(milp.cost, milp.low, milp.high, milp.row_low, milp.row_high),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        milp.integer.astype(np.int32),
    )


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
