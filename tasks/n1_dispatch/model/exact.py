"""The corrective security-constrained dispatch as one linear program, grown as needed.

    minimise            Σ cost(p)
    with                Σ p = demand,    |flows(p)| ≤ limits
    for each outage k   Σ pₖ = demand,   |flowsₖ(pₖ)| ≤ limitsₖ,   |pₖ − p| ≤ redispatch

and all outputs within their ranges. Few of the branch limits ever bind, so the program holds only
those that an earlier solution broke. A solution that breaks none is the optimum of the whole.

Only the first outages get a pₖ. Where many bind, the others are held by the rules of ``rules.py``,
which all share one pair of variables for how far each unit can rise and fall.
"""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orchestrator.solver.matrix import LinearProgram

from ..simulator import N1Simulator, outage_rule

_TOLERANCE_MW = 1e-6
_COPIED = 300  # most columns of all pₖ together
_AT_A_TIME = 3  # outages, the worst ones, since one cures others
_RULES_AT_A_TIME = 12  # a rule costs little beside the search for the outages that fail
INTACT = -1


class _Limit(NamedTuple):
    """A row that keeps some branches within their limits in one case."""

    case: int
    branches: tuple[int, ...]
    detail: bytes = b""  # tells apart the rules on the same branches


class ExactDispatch:
    """With ``outages=False`` it is the economic dispatch of the intact grid."""

    def __init__(
        self, simulator: N1Simulator, costs: list[np.ndarray], outages: bool = True
    ) -> None:
        system, count = simulator.system, len(costs)
        self._simulator, self._system, self._outages = simulator, system, outages
        # Columns: the dispatch, the output beyond each kink of a cost curve, then each pₖ.
        owner, kink_mw, rise = _kinks(costs)
        first = np.array([lines[0] for lines in costs])
        self._prices, self._fixed_cost = np.r_[first[:, 0], rise], float(first[:, 1].sum())
        free = np.full(len(owner), np.inf)
        self._program = LinearProgram(
            self._prices,
            sparse.hstack([sparse.csr_array(np.eye(count)[owner]), -sparse.eye_array(len(owner))]),
            rows=(-free, kink_mw),
            bounds=(np.r_[system.min_mw, np.zeros(len(owner))], np.r_[system.max_mw, free]),
        )
        self._rows, self._columns = len(owner), len(self._prices)
        self._start = {INTACT: 0}  # the first column of each case's dispatch
        self._watched: dict[int, list[int]] = {INTACT: []}  # each case's branches
        self._reach = 0  # the first column of the units' rises and falls, once a rule needs them
        # The rows whose bounds follow the loads: by_load @ loads + offset ± width.
        self._moving = np.empty(0, dtype=np.int32)
        self._by_load = np.empty((0, len(system.loads)))
        self._offset, self._width = np.empty(0), np.empty(0)
        self._floor = np.empty(0)  # added to the lower bound: -inf for a rule, which has none
        self._limit_rows: dict[_Limit, int] = {}  # among the moving
        self._waived_cases: set[int] = set()
        self._unlimited: list[int] = []
        self._add_balance(INTACT)

    def solve(self, loads: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The least cost and its dispatch, or None if no dispatch is secure."""
        while True:
            solution = self._solve(loads, self._width)
            if solution is None:
                return None
            broken = sorted(self._broken_limits(solution, loads), reverse=True)
            if self._reach:  # each branch's worst outage comes first
                worst = {branch: case for _, case, branch in reversed(broken)}
                broken.sort(key=lambda limit: worst[limit[2]] != limit[1])
            dispatch = self._dispatch(solution, INTACT)
            added = (
                case for _, case, branch in broken if self._hold(case, branch, dispatch, loads)
            )
            if not list(islice(added, _RULES_AT_A_TIME if self._reach else _AT_A_TIME)):
                cost = float(self._prices @ solution[: len(self._prices)]) + self._fixed_cost
                return cost, dispatch

    def conflict(self, loads: np.ndarray) -> list[tuple[int, int]]:
        """After ``solve`` found none: cases and branches whose limits no dispatch keeps together.

        No row can be left out. There are none if the generators cannot meet the load.
        """
        width, needed = self._width.copy(), []
        blocks = [[key for key, row in self._limit_rows.items() if np.isfinite(width[row])]]
        while blocks:
            block, without = blocks.pop(), width.copy()
            without[[self._limit_rows[key] for key in block]] = np.inf
            if self._solve(loads, without) is None:
                width = without
            elif len(block) > 1:
                blocks += [block[: len(block) // 2], block[len(block) // 2 :]]
            else:
                needed += block
        return sorted({(limit.case, branch) for limit in needed for branch in limit.branches})

    def waive(self, cases: Iterable[int], branches: Iterable[int] = ()) -> None:
        """From now on these outages do not count, and these branches have no limit."""
        self._waived_cases.update(cases)
        self._unlimited = sorted({*self._unlimited, *branches})
        for limit, row in self._limit_rows.items():
            if limit.case in self._waived_cases or set(limit.branches) & set(self._unlimited):
                self._width[row] = np.inf

    def _solve(self, loads: np.ndarray, width: np.ndarray) -> np.ndarray | None:
        centre = self._by_load @ loads + self._offset
        self._program.bound_rows(self._moving, centre - width + self._floor, centre + width)
        return self._program.solve()

    def _dispatch(self, solution: np.ndarray, case: int) -> np.ndarray:
        return solution[self._start.get(case, 0) :][: len(self._system.generators)]

    def _broken_limits(
        self, solution: np.ndarray, loads: np.ndarray
    ) -> list[tuple[float, int, int]]:
        """The excess, case and worst branch of each case that the dispatch does not survive."""
        dispatch = self._dispatch(solution, INTACT)
        failed = self._simulator.failures(dispatch[None], loads[None], _TOLERANCE_MW, self._outages)
        broken = []
        for case in (np.flatnonzero(failed[0, : None if self._outages else 1]) - 1).tolist():
            flows = self._system.flows(self._dispatch(solution, case), loads)
            excess = np.abs(self._in_case(case, flows)) - self._limits(case)
            excess[self._watched.get(case, []) + self._unlimited] = 0
            if excess.max() > 0 and case not in self._waived_cases:
                broken.append((float(excess.max()), case, int(excess.argmax())))
        return broken

    def _in_case(self, case: int, flows: np.ndarray) -> np.ndarray:
        return flows if case == INTACT else self._system.after(case, flows)

    def _limits(self, case: int) -> np.ndarray:
        return self._system.limit_mw if case == INTACT else self._system.limits_after(case)

    def _hold(self, case: int, branch: int, dispatch: np.ndarray, loads: np.ndarray) -> bool:
        """Add a row against a case that the dispatch fails. False if there is no new one."""
        if case in self._start or len(self._start) * len(dispatch) <= _COPIED:
            self._watch(case, branch)
            return True
        system, limits = self._system, self._limits(case)
        limits[self._unlimited] = np.inf
        if not (rule := outage_rule(system, case, dispatch, system.flows(dispatch, loads), limits)):
            return False
        detail = (np.round(np.r_[rule.weights, rule.gains], 7) + 0.0).tobytes()
        if (key := _Limit(case, rule.branches, detail)) in self._limit_rows:  # up to rounding
            return False
        self._reach = self._reach or self._add_reach()
        self._limit_rows[key] = len(self._moving)
        row = np.r_[np.zeros(self._reach), np.minimum(rule.gains, 0), -np.maximum(rule.gains, 0)]
        row[: len(dispatch)] = rule.weights @ system.by_generator
        room = rule.limit_mw - rule.weights @ system.offset_mw
        self._add_row(INTACT, row, -system.by_load.weighted(rule.weights), room, 0.0, -np.inf)
        return True

    def _add_reach(self) -> int:
        """p + rise ≤ max and p − fall ≥ min, both up to the redispatch. Gives the first column."""
        system, first, count = self._system, self._columns, len(self._system.generators)
        self._program.add_columns(np.zeros(2 * count), np.full(2 * count, system.redispatch_mw))
        self._columns, self._rows = first + 2 * count, self._rows + 2 * count
        outputs = sparse.eye_array(count, self._columns)
        moves = sparse.eye_array(2 * count, self._columns, k=first)
        ends = np.r_[system.max_mw, -system.min_mw]
        self._program.add_rows(sparse.vstack([outputs, -outputs]) + moves, ends - np.inf, ends)
        return first

    def _watch(self, case: int, branch: int) -> None:
        system, count = self._system, len(self._system.generators)
        if case not in self._start:
            self._start[case], self._watched[case] = self._columns, []
            self._program.add_columns(system.min_mw, system.max_mw)
            self._columns += count
            moves = sparse.eye_array(count, self._columns, k=self._start[case])
            reach = np.full(count, system.redispatch_mw)
            self._program.add_rows(moves - sparse.eye_array(count, self._columns), -reach, reach)
            self._rows += count
            self._add_balance(case)
        self._watched[case].append(branch)
        self._limit_rows[_Limit(case, (branch,))] = len(self._moving)
        weights = np.eye(1, len(system.branches), branch)[0]
        weights = weights if case == INTACT else system.weights_before(case, weights)
        self._add_row(
            case,
            weights @ system.by_generator,
            -system.by_load.weighted(weights),
            -weights @ system.offset_mw,
            self._limits(case)[branch],
        )

    def _add_balance(self, case: int) -> None:
        system = self._system
        ones = np.ones(len(system.generators)), np.ones(len(system.loads))
        self._add_row(case, *ones, system.shunt_mw, 0.0)

    def _add_row(
        self,
        case: int,
        weights: np.ndarray,
        by_load: np.ndarray,
        offset: float,
        width: float,
        floor: float = 0.0,
    ) -> None:
        """|weights @ the case's dispatch − by_load @ loads − offset| ≤ width."""
        row = np.r_[np.zeros(self._start[case]), weights]
        self._program.add_rows(row[None], np.zeros(1), np.zeros(1))
        self._moving = np.append(self._moving, np.int32(self._rows))
        self._by_load = np.vstack([self._by_load, by_load])
        self._offset, self._width = np.append(self._offset, offset), np.append(self._width, width)
        self._floor = np.append(self._floor, floor)
        self._rows += 1


def _kinks(costs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wherever a price rises: the generator, its output there, and the rise."""
    steps = np.vstack([np.diff(lines, axis=0) for lines in costs])
    owner = np.repeat(np.arange(len(costs)), [len(lines) - 1 for lines in costs])
    return owner, -steps[:, 1] / steps[:, 0], steps[:, 0]
