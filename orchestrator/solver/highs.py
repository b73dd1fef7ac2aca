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
from orchestrator.solver.definitions import Definitions
from orchestrator.solver.milp import Milp
from orchestrator.solver.penalties import (
    LOWERED,
    Stakes,
    likely_sizes,
    lowered,
    paid,
    unpaid,
    without_negligible,
)
from orchestrator.solver.result import Status
from orchestrator.solver.scaling import Rescaled, rescale
from orchestrator.solver.sizes import magnitude
from orchestrator.solver.tightening import has_big_m, is_much_tighter, tightened

OWN_SEARCH = "own_search"
_MODEL = highspy.HighsModelStatus
_GRACE_S = 2.0  # HiGHS looks at its clock only now and then; this long after the limit we leave it
_POLISH_S = 2.0  # granted past the deadline, so that a solution found in time is not lost
_REFINEMENTS = 4  # further runs, each in units that suit the solution before
_BRANCHINGS = 12
_SECOND_LOOKS = 4  # at an optimum that huge numbers may have blurred, each with a better cutoff
_OPTIONS = {"output_flag": False, "threads": 1, "mip_abs_gap": 1e-9}
_POLISH_COST = 1e-5  # of the cost's terms, by which a polished solution may be dearer
_SAME_COST = 1e-9  # of those terms, which is rounding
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
    if np.any(milp.low > milp.high) or np.any(milp.row_low > milp.row_high):
        return Answer(Status.INFEASIBLE)
    if defined := Definitions.of(milp):
        answer = run(defined.substituted(milp), deadline, options)
        if answer.x is None and answer.status != Status.UNBOUNDED:
            return answer
        x = None if answer.x is None else defined.completed(answer.x)
        if x is not None and ((milp.low <= x) & (x <= milp.high)).all():
            return replace(answer, x=x)
    return _reviewed(milp, deadline, options)


def _reviewed(milp: Milp, deadline: float, options: Mapping[str, Any]) -> Answer:
    """A first solution bounds the cost, and so shows which big-Ms and penalties are far too big."""
    big_m, used = has_big_m(milp), milp
    if big_m and is_much_tighter(tighter := tightened(milp), milp):
        used = tighter
    scaled = rescale(used.without_fixed_integers())
    answer, size = _checked(scaled, deadline, options, _BRANCHINGS), scaled.columns.size
    for _ in range(_SECOND_LOOKS):
        if answer.x is None:
            break
        uneven = Stakes.of(milp, size, answer.x).uneven
        if not (uneven or (big_m and answer.status == Status.OPTIMAL)):
            break
        terms = paid(milp, answer.x)
        tighter = tightened(milp, milp.cost @ answer.x + _POLISH_COST * terms)
        if not (uneven or is_much_tighter(tighter, used)):
            break
        used, answer = tighter, _second_look(tighter, answer.x, deadline, options)
        size = rescale(tighter).columns.size
        assert answer.x is not None
        if paid(milp, answer.x) >= terms / 2:
            break
    return answer


def _second_look(milp: Milp, x: np.ndarray, deadline: float, options: Mapping[str, Any]) -> Answer:
    """The better of ``x`` and a fresh optimum. Penalties start low, and rise while paid."""
    # A point that keeps the rows only to a tolerance can be cheaper than all that keep them.
    refutes = np.allclose(x, np.clip(x, milp.low, milp.high), atol=0)
    milp = without_negligible(milp, x).without_fixed_integers()
    size = likely_sizes(milp, x)
    stakes = Stakes.of(milp, size, x)
    most = LOWERED * stakes.paid
    while True:
        milder = lowered(milp, stakes.each, most)
        answer = _checked(rescale(milder, size), deadline, options, _BRANCHINGS)
        last = np.array_equal(milder.cost, milp.cost) or time.monotonic() >= deadline
        room = max(options.get("mip_rel_gap", 0.0), _POLISH_COST) * stakes.paid
        dearer = answer.x is None or milder.cost @ (answer.x - x) > room
        if dearer and answer.status in (Status.OPTIMAL, Status.INFEASIBLE):
            cost = float(milp.cost @ x + milp.offset)
            return Answer(Status.FEASIBLE, x) if refutes else Answer(Status.OPTIMAL, x, cost)
        if answer.x is not None:
            found = unpaid(milp, size, answer.x)
            x = found if milp.cost @ (found - x) <= 0 else x
            if paid(milp, found) - paid(milder, found) <= _SAME_COST * paid(milp, x):
                return replace(answer, x=x)
        if last:
            return Answer(Status.FEASIBLE, x, answer.bound)
        most *= LOWERED


def polish(milp: Milp, x: np.ndarray, deadline: float) -> np.ndarray | None:
    """The best point with the integers of ``x``, to a tight tolerance."""
    limit = max(deadline, time.monotonic() + _POLISH_S)
    left = milp.fixed_at(x).without_fixed_integers().with_integers_of(x)
    return run(left, limit, {"primal_feasibility_tolerance": 1e-9}).x


def _checked(
    scaled: Rescaled, deadline: float, options: Mapping[str, Any], branchings: int
) -> Answer:
    milp = scaled.original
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
        if second.status in (Status.NO_SOLUTION, Status.UNBOUNDED):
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
    x, weights = milp.rounded(answer.x), (misses > 0) @ abs(milp.matrix)
    leaks = np.abs(answer.x - x) * weights
    if not leaks.any():  # the row opens at a value that rounds to a whole number exactly
        leaks = weights * (milp.integer & (milp.low < milp.high))
    if not (branchings and leaks.any()):
        return Answer(Status.NO_SOLUTION, None, answer.bound)
    split = np.arange(len(leaks)) == leaks.argmax()
    last = np.minimum(np.floor(answer.x), np.floor(milp.high) - 1)
    below = replace(milp, high=np.where(split, last, milp.high))
    above = replace(milp, low=np.where(split, last + 1, milp.low))
    parts = [
        side.without_fixed_integers() for side in (below, above) if (side.low <= side.high).all()
    ]
    sides = [_checked(rescale(part), deadline, options, branchings - 1) for part in parts]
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
