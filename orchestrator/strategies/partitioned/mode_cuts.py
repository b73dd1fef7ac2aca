"""Cuts that hold for one mode only, where a mode is one setting of a partition's binaries.

A limit jumps when a binary flips, but within a mode it is nearly linear. So every mode of every
partition is linearised once, and the MILP picks one mode for each partition (see ``mode_model``).
A round then holds these modes and linearises again at each new plan until the simulator accepts
it. Cuts that overstate a limit are dropped, both at these plans and where the best plan is tried
in the other modes. The search ends when the MILP promises nothing cheaper than that plan.

All this takes many simulations, so the first iteration only finds a feasible plan (``opening``).
"""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from orchestrator.runtime.asking import Asking, Step, Workers
from orchestrator.sections import Settings, SolveSettings
from orchestrator.strategies.partitioned.ledger import Bookkeeper, Ledger, Search
from orchestrator.strategies.partitioned.mode_model import Cuts, Modes, Request, solve_modes
from orchestrator.strategies.partitioned.opening import open_search
from orchestrator.strategies.partitioned.problem import Partitioned
from orchestrator.strategies.partitioned.slopes import linearise

_CORRECTIONS = 8  # most plans in a round; as in Newton's method, three or four are usual
_CLOSE = 0.01  # a cut within this share of a limit's excess is right, and a gain this small is none
_PATIENCE = 2  # rounds in which the cuts allow no plan and the violation does not fall


class ModeCutSettings(Settings):
    rounds: int = Field(20, ge=1, le=10_000)
    """Most MILPs over all modes."""
    step: float = Field(1e-4, ge=1e-6, le=0.5)
    """Of the finite differences, as a share of each variable's range."""
    margin: float = Field(1e-6, gt=0)
    """By which each cut is tightened."""


@dataclass(frozen=True, eq=False)
class CutPool:
    cuts: Cuts
    idle_rounds: int = 0


@dataclass(frozen=True)
class ModeCuts:
    problem: Partitioned
    settings: ModeCutSettings
    solve: SolveSettings
    name: str = "mode cuts"

    def start(self) -> Search[CutPool]:
        width = len(self.problem.space.names)
        none = Cuts(np.empty((0, 3), dtype=int), np.empty(0), np.empty((0, width)))
        return Search(Ledger(), 0, CutPool(none))

    def iterate(self, state: Search[CutPool], workers: Workers) -> Asking[Step[Search[CutPool]]]:
        books, cuts = Bookkeeper(self.problem, state.ledger), state.memory.cuts
        modes, every = Modes.of(self.problem), np.arange(self.problem.partitions)
        if not state.iterations:
            step, margin = self.settings.step, self.settings.margin
            yield from open_search(self.problem, books, step, margin, self.solve, workers)
            return books.step(state, state.memory, False)
        if state.iterations == 1:
            at_rest = np.zeros((len(every), len(modes.binary)))
            cuts = yield from self._add(books, cuts, *_in_every_mode(books, modes, at_rest))

        def solve(held: np.ndarray | None, elastic: bool) -> np.ndarray | None:
            hopeful = books.ever_accepted() if elastic else None
            request = Request(cuts, self.settings.margin, self.solve, held, hopeful)
            return books.note(workers.map(solve_modes, self.problem, [request])[0]).plan

        plan = solve(None, elastic=False)
        if elastic := plan is None and books.violation > 0:
            plan = solve(None, elastic=True)
        promised = math.inf if plan is None or elastic else float(self.problem.costs(plan).sum())
        given, loosened = cuts, False
        for _ in range(_CORRECTIONS):
            if plan is None:
                break
            yield from books.try_plan(plan)
            before = cuts
            cuts, dropped = yield from self._correct(books, cuts, every, plan, rejected_too=True)
            loosened |= dropped
            plan = None if cuts is before else solve(modes.find(plan), elastic)

        close = books.cost - promised <= self.solve.gap * abs(books.cost)
        done = cuts is given or (books.violation == 0 and close and not loosened)
        if done and books.plan is not None:
            others = _in_every_mode(books, modes, books.plan)
            cuts, loosened = yield from self._correct(books, cuts, *others, rejected_too=False)
            done = not loosened
        idle = elastic and books.violation > (1 - _CLOSE) * state.ledger.violation
        known = CutPool(cuts, state.memory.idle_rounds + 1 if idle else 0)
        done |= state.iterations >= self.settings.rounds or known.idle_rounds >= _PATIENCE
        return books.step(state, known, done, cuts=len(cuts.offset), milp_cost=promised)

    def _correct(
        self,
        books: Bookkeeper,
        cuts: Cuts,
        partitions: np.ndarray,
        rows: np.ndarray,
        rejected_too: bool,
    ) -> Asking[tuple[Cuts, bool]]:
        """Linearise again where the cuts misjudge a row; and whether one held it back unduly."""
        verdicts = yield from books.verdicts(partitions, rows)
        accepted, excess = verdicts[:, 0] == 0, np.nan_to_num(verdicts[:, 1:], nan=1.0)
        here = np.column_stack([partitions, Modes.of(self.problem).find(rows)])
        row_at = {(partition, mode): at for at, (partition, mode) in enumerate(here.tolist())}
        row = np.array([row_at.get((p, m), -1) for p, m, _ in cuts.place.tolist()], dtype=int)
        limit, margin = cuts.place[:, 2], self.settings.margin
        claim = np.where(row < 0, -math.inf, cuts.offset + (cuts.slopes * rows[row]).sum(axis=1))
        claimed = np.full(excess.shape, -math.inf)
        np.maximum.at(claimed, (row, limit), claim)

        allowed = excess + _CLOSE * np.abs(excess) + margin
        overstated = ((claimed > allowed) & (claimed > -2 * margin)).any(axis=1)
        understated = ~accepted & ((excess > 0) & (claimed < (1 - _CLOSE) * excess)).any(axis=1)
        again = (overstated | understated) & (accepted | rejected_too)
        if not again.any():
            return cuts, False
        kept = ~(again[row] & (claim > allowed[row, limit]))
        cuts = Cuts(cuts.place[kept], cuts.offset[kept], cuts.slopes[kept])
        cuts = yield from self._add(books, cuts, partitions[again], rows[again])
        return cuts, bool((overstated & again).any())

    def _add(
        self, books: Bookkeeper, cuts: Cuts, partitions: np.ndarray, rows: np.ndarray
    ) -> Asking[Cuts]:
        """Linearise at these rows, and keep the cuts that some point of the mode would break."""
        modes = Modes.of(self.problem)
        excess, slopes = yield from linearise(
            self.problem, books, partitions, rows, self.settings.step, toggle=False
        )
        # A row on which the simulator fails rules its mode out; a failed probe counts as flat.
        excess, slopes = np.nan_to_num(excess, nan=1.0), np.nan_to_num(slopes)
        mode = modes.find(rows)
        offset = excess - (slopes * rows[:, None]).sum(axis=2)
        corner = np.where(slopes > 0, modes.high[mode, None], modes.low[mode, None])
        at, limit = np.nonzero(offset + (slopes * corner).sum(axis=2) > 0)
        return Cuts(
            np.vstack([cuts.place, np.column_stack([partitions[at], mode[at], limit])]),
            np.r_[cuts.offset, offset[at, limit]],
            np.vstack([cuts.slopes, slopes[at, limit]]),
        )


def _in_every_mode(
    books: Bookkeeper, modes: Modes, plan: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The partitions and rows of a plan, moved into each mode's bounds. Each counts as a sample."""
    rows = np.clip(plan[:, None], modes.low, modes.high).reshape(-1, plan.shape[1])
    books.samples += len(rows)
    return np.repeat(np.arange(len(plan)), len(modes.low)), rows
