"""Solves a Pyomo model, and returns no solution that an embedded model's ``predict`` disputes."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import cache
from typing import Any, Protocol, TypeAlias

import numpy as np
from pyomo.core.base.block import BlockData

from orchestrator.errors import InputError
from orchestrator.solver.correcting import Correctable, correct_until_confirmed
from orchestrator.solver.highs import OWN_SEARCH, Answer, polish, run
from orchestrator.solver.hints import hinted
from orchestrator.solver.milp import Milp
from orchestrator.solver.result import Result, Status
from orchestrator.solver.scaling import rescale
from orchestrator.solver.translation import Translation, Translator

DEFAULT_GAP = 1e-6
_CAUTIONS = (1, 10, 100)  # multiples of the gap at a split, tried in turn while `predict` disputes
_CAUTION_COST = 1e-3  # the share of the objective that wider gaps may cost an optimum
_SETTLING = 1e-8  # by how much moving into a thin leaf may break a row, in the solver's units
_NARROWINGS = 4  # of far too wide bounds, each by a factor of 10 to 10,000
_MOST_ROUNDS = 12  # of checks; correcting one period can move the trouble to the next

Limits: TypeAlias = Mapping[int, tuple[float, float]]
_RECHECK_S, _RECHECK_TIMES = 5.0, 3  # to confirm infeasibility: at least; times the first run


class Embedded(Protocol):
    """What ``embed`` leaves on its block, as ``block.embedded``.

    It may also have ``settle(block)``, which moves a disputed solution by its last bits.
    """

    def agrees(self, block: Any) -> bool:
        """Whether ``predict`` confirms the values that the variables hold."""

    def outdated(self, limits: Limits) -> bool:
        """Whether the block would cut off points that the inputs' present bounds allow."""

    def narrowed(self, solved: bool) -> "Embedded | None":
        """For narrower bounds, if the gaps of the present ones may have cost much."""

    def rebuilt(self, block: Any, limits: Limits, caution: int) -> AbstractContextManager[None]:
        """The block, for a while, encoded for the present bounds."""


class PosedBlock(Correctable, Protocol):
    """A policy's block during one solve, from ``block.policy_limits.pose(block, verify)``."""

    simulations: int

    def posed(self) -> AbstractContextManager[None]:
        """The block, for a while, with its corrections so far and without its outputs' rows."""

    def outputs(self, translation: Callable[[], Translation]) -> AbstractContextManager[None]:
        """Those rows, from the side that the posed model needs."""

    def read(self) -> None:
        """Give the outputs their values at the solution."""


class Solver:
    """Solves one model many times. Between solves, change anything about the model.

    An answer depends on the model as it stands, and never on the solves before it.
    """

    def __init__(self, model: Any) -> None:
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise TypeError(f"expected a concrete Pyomo model, not {type(model).__name__}")
        self._model = model
        self._translator = Translator(model)

    def solve(
        self, time_limit: float | None = None, gap: float = DEFAULT_GAP, *, verify: bool = False
    ) -> Result:
        """See ``solve``."""
        if time_limit is not None and not time_limit >= 0:
            raise InputError(f"time_limit must be 0 or more seconds, not {time_limit}")
        if not gap >= 0:
            raise InputError(f"gap must be 0 or more, not {gap}")
        if any(block.hints.options.get(OWN_SEARCH) for block in self._blocks_with("hints")):
            from orchestrator.solver.branching import load_kernel

            load_kernel()  # outside the time limit
        start = time.monotonic()
        deadline = math.inf if time_limit is None else start + time_limit
        posed = [b.policy_limits.pose(b, verify) for b in self._blocks_with("policy_limits")]
        if verify and not posed:
            raise InputError("verify=True needs a block from policy.embed, and the model has none")
        result = self._posed(posed, start, deadline, gap)
        if not verify:
            return result

        def solve_again(_: list[PosedBlock]) -> list[PosedBlock]:
            nonlocal result
            again = self._posed(posed, start, deadline, gap)
            result = again if again.solved else result
            return posed if again.solved else []

        if result.solved:
            correct_until_confirmed(posed, solve_again, _MOST_ROUNDS)
        verified = result.solved and all(one.passes() for one in posed)
        made = sum(one.simulations for one in posed)
        seconds = time.monotonic() - start
        return replace(result, seconds=seconds, verified=verified, simulations=made)

    def _posed(self, posed: list[PosedBlock], start: float, deadline: float, gap: float) -> Result:
        with ExitStack() as stack:
            for one in posed:
                stack.enter_context(one.posed())
            translation = cache(self._translator.translate)
            for outputs in [one.outputs(translation) for one in posed]:
                stack.enter_context(outputs)
            result = self._sharpened(start, deadline, gap)
            for one in posed if result.solved else ():
                one.read()
            return result

    def _sharpened(self, start: float, deadline: float, gap: float) -> Result:
        """A gap is a share of its input's range, so bounds of ±1e6 hide what lies near a split."""
        blocks, closer = self._blocks_with("embedded"), dict[int, Embedded]()
        result = self._confirmed(start, deadline, gap, closer)
        for _ in range(_NARROWINGS):
            if result.status not in (Status.OPTIMAL, Status.INFEASIBLE):
                break
            found = {id(b): closer.get(id(b), b.embedded).narrowed(result.solved) for b in blocks}
            if not any(found.values()):
                break
            closer |= {key: embedded for key, embedded in found.items() if embedded}
            translation = self._translator.translate()
            before = [variable.value for variable in translation.variables]
            again = self._confirmed(start, deadline, gap, closer)
            if not _is_better(again, result, translation.sense):
                _assign(translation.variables, before)
                break
            result = again
        return replace(result, seconds=time.monotonic() - start)

    def _confirmed(
        self, start: float, deadline: float, gap: float, closer: Mapping[int, Embedded]
    ) -> Result:
        blocks = self._blocks_with("embedded")
        as_built = self._translator.translate()
        limits = as_built.limits() if blocks else {}

        first: Answer | None = None
        for caution in _CAUTIONS:
            with ExitStack() as stack:
                changed = False
                for block in blocks:
                    embedded: Embedded = closer.get(id(block), block.embedded)
                    if caution > 1 or id(block) in closer or embedded.outdated(limits):
                        stack.enter_context(embedded.rebuilt(block, limits, caution))
                        changed = True
                translation = self._translator.translate() if changed else as_built
                milp, options = hinted(translation, [b.hints for b in self._blocks_with("hints")])
                answer = _search(milp, deadline, {**options, "mip_rel_gap": float(gap)})
                if answer.x is None and caution > 1:
                    break  # with wider gaps, "infeasible" proves nothing about the model
                if answer.x is None:
                    return _result(answer, translation, start)
                first = first or answer
                x = _load_confirmed(answer.x, translation, blocks, deadline)
                if x is not None:
                    answer = replace(answer, x=x)
                    answer = _weighed(answer, first, milp, gap) if caution > 1 else answer
                    return _result(answer, translation, start)
        return Result(Status.NO_SOLUTION, None, None, time.monotonic() - start)

    def _blocks_with(self, note: str) -> list[Any]:
        blocks = self._model.block_data_objects(active=True)
        return [b for b in blocks if hasattr(b, note) and b.component(note) is None]


def solve(
    model: Any, time_limit: float | None = None, gap: float = DEFAULT_GAP, *, verify: bool = False
) -> Result:
    """Solve a linear or mixed-integer linear Pyomo model with HiGHS, on one thread.

    ``time_limit`` is in seconds and ``gap`` is relative. Infeasibility and time limits are
    statuses. The variables change only if there is a solution, and then every embedded model's
    ``predict`` has confirmed it.

    ``verify`` checks each block from ``policy.embed`` on its simulator, corrects those that fail
    and solves again. The result's ``verified`` tells whether all passed in the end.
    """
    return Solver(model).solve(time_limit, gap, verify=verify)


def _search(milp: Milp, deadline: float, options: Mapping[str, Any]) -> Answer:
    """Presolve has called feasible big-M models infeasible, so that verdict gets a second look."""
    start = time.monotonic()
    answer = run(milp, deadline, options)
    failed = answer.status == Status.NO_SOLUTION and time.monotonic() < deadline
    if not failed and not (answer.status == Status.INFEASIBLE and milp.integer.any()):
        return answer
    now, plain = time.monotonic(), {**options, "presolve": "off", OWN_SEARCH: False}
    if failed:
        return run(milp, deadline, plain)
    patience = min(deadline, now + max(_RECHECK_S, _RECHECK_TIMES * (now - start)))
    second = run(milp, patience, plain)
    if second.status == Status.FEASIBLE and patience < deadline:
        third = run(milp, deadline, plain)
        return third if third.status.solved else second
    return second if second.status.solved else answer


def _load_confirmed(
    x: np.ndarray, translation: Translation, blocks: list[Any], deadline: float
) -> np.ndarray | None:
    """Load the solution and return it, or leave the variables alone if ``predict`` disputes it."""
    milp, variables = translation.milp, translation.variables
    before = [variable.value for variable in variables]
    for attempt in (lambda: x, lambda: polish(milp, x, deadline)):
        values = attempt()
        if values is None:
            continue
        _assign(variables, values.tolist())
        disputing = [block for block in blocks if not block.embedded.agrees(block)]
        if not disputing:
            return values
        for block in disputing:
            if hasattr(block.embedded, "settle"):
                block.embedded.settle(block)
        if all(block.embedded.agrees(block) for block in blocks):
            values = np.array([variable.value for variable in variables], dtype=float)
            if rescale(milp).tolerates(values, _SETTLING):
                return values
    _assign(variables, before)
    return None


def _weighed(answer: Answer, first: Answer, milp: Milp, gap: float) -> Answer:
    """Wider gaps may have cut off the optimum. If that cost much, only the first bound holds."""
    assert answer.x is not None
    size = np.abs(milp.cost) @ np.abs(answer.x)
    lost = milp.cost @ answer.x + milp.offset - (first.bound or 0.0)
    if first.status == Status.OPTIMAL and lost <= max(gap, _CAUTION_COST) * size:
        return answer
    return Answer(Status.FEASIBLE, answer.x, first.bound)


def _is_better(new: Result, old: Result, sense: int) -> bool:
    if new.objective is None or old.objective is None:
        return new.solved
    return sense * (old.objective - new.objective) > DEFAULT_GAP * abs(old.objective)


def _assign(variables: list[Any], values: list[Any]) -> None:
    for variable, value in zip(variables, values, strict=False):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def _result(answer: Answer, translation: Translation, start: float) -> Result:
    milp, sense = translation.milp, translation.sense
    cost = None if answer.x is None else float(milp.cost @ answer.x + milp.offset)
    bound = answer.bound if cost is None or answer.bound is None else min(answer.bound, cost)
    return Result(
        answer.status,
        None if cost is None else sense * cost,
        None if bound is None else sense * bound,
        time.monotonic() - start,
    )
