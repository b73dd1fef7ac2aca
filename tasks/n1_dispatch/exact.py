"""The corrective security-constrained dispatch as one linear program, grown as needed.

    minimise  Σ cost(p)
    with      Σ p = demand,     |flows(p)| ≤ limits,
              Σ pₖ = demand,    |flowsₖ(pₖ)| ≤ limitsₖ,    |pₖ − p| ≤ redispatch    for each outage k

and all outputs within their ranges. Few of the branch limits ever bind, so the program holds only
those that an earlier solution broke. A solution that breaks none is the optimum of the whole.
"""

import numpy as np
from scipy import sparse

from orchestrator.solver.matrix import LinearProgram

from .simulator import N1Simulator

_TOLERANCE_MW = 1e-6
_INTACT = -1


class ExactDispatch:
    """With ``outages=False`` it is the economic dispatch of the intact grid."""

    def __init__(
        self, simulator: N1Simulator, costs: list[np.ndarray], outages: bool = True
    ) -> None:
        self._simulator, self._system, self._costs = simulator, simulator.system, costs
        self._outages = outages
        self._watched: dict[int, list[int]] = {_INTACT: []}  # branches, by outage
        self._build()

    def solve(self, loads: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The least cost and its dispatch, or None if no dispatch is secure."""
        count = len(self._costs)
        while True:
            centre = self._by_load @ loads + self._offset
            self._program.bound_rows(self._moving, centre - self._width, centre + self._width)
            solution = self._program.solve()
            if solution is None:
                return None
            dispatches = solution[: count * len(self._watched)].reshape(-1, count)
            if not self._watch_broken_limits(dispatches, loads):
                return float(self._prices @ solution) + self._fixed_cost, dispatches[0]
            self._build()

    def _watch_broken_limits(self, dispatches: np.ndarray, loads: np.ndarray) -> bool:
        system, cases = self._system, list(self._watched)
        failed = self._simulator.failures(dispatches[:1], loads[None], _TOLERANCE_MW, self._outages)
        broken = []
        for case in np.flatnonzero(failed[0, : None if self._outages else 1]) - 1:
            flows = system.flows(dispatches[cases.index(case) if case in cases else 0], loads)
            excess = np.abs(self._in_case(case, flows)) - self._limits(case)
            excess[self._watched.get(case, [])] = 0
            if excess.max() > 0:
                broken.append((excess.max(), int(case), int(excess.argmax())))
        # The worst few: each outage adds a copy of the dispatch, and curing one cures others.
        for _, case, branch in sorted(broken, reverse=True)[:3]:
            self._watched.setdefault(case, []).append(branch)
        return bool(broken)

    def _in_case(self, case: int, flows: np.ndarray) -> np.ndarray:
        return flows if case == _INTACT else self._system.after(case, flows)

    def _limits(self, case: int) -> np.ndarray:
        return self._system.limit_mw if case == _INTACT else self._system.limits_after(case)

    def _build(self) -> None:
        """Columns: a dispatch for each case, then the amounts beyond each kink of a cost curve."""
        system, count, cases = self._system, len(self._costs), len(self._watched)
        blocks, by_load, offset, width = [], [], [], []
        for case, branches in self._watched.items():
            blocks.append(
                np.vstack([np.ones(count), self._in_case(case, system.by_generator)[branches]])
            )
            by_load += [np.ones(len(system.loads)), -self._in_case(case, system.by_load)[branches]]
            offset += [[system.shunt_mw], -self._in_case(case, system.offset_mw)[branches]]
            width += [[0.0], self._limits(case)[branches]]
        self._by_load = np.vstack(by_load)
        self._offset, self._width = np.concatenate(offset), np.concatenate(width)
        self._moving = np.arange(len(self._width), dtype=np.int32)

        moves = sparse.kron(np.c_[-np.ones(cases - 1), np.eye(cases - 1)], sparse.eye_array(count))
        reach = np.full(moves.shape[0], system.redispatch_mw)
        owner, kink_mw, rise = _kinks(self._costs)
        matrix = sparse.block_array(
            [
                [sparse.block_diag(blocks), None],
                [moves, None],
                [
                    sparse.eye_array(count, count * cases, format="csr")[owner],
                    -sparse.eye_array(len(owner)),
                ],
            ]
        )
        first = np.array([lines[0] for lines in self._costs])
        self._prices = np.r_[first[:, 0], np.zeros(len(reach)), rise]
        self._fixed_cost = float(first[:, 1].sum())
        free = np.full(len(owner), np.inf)
        self._program = LinearProgram(
            self._prices,
            matrix,
            rows=(np.r_[-self._width, -reach, -free], np.r_[self._width, reach, kink_mw]),
            bounds=(
                np.r_[np.tile(system.min_mw, cases), np.zeros(len(owner))],
                np.r_[np.tile(system.max_mw, cases), free],
            ),
        )


def _kinks(costs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wherever a price rises: the generator, its output there, and the rise."""
    steps = np.vstack([np.diff(lines, axis=0) for lines in costs])
    owner = np.repeat(np.arange(len(costs)), [len(lines) - 1 for lines in costs])
    return owner, -steps[:, 1] / steps[:, 0], steps[:, 0]
