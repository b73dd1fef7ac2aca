"""Cuts that hold for one mode only, where a mode is one setting of a partition's binaries.

A limit jumps when a binary flips, but within a mode it is nearly linear. So every mode of every
partition is linearised once, and the MILP picks one mode for each partition (see ``mode_model``).
A round then holds these modes and linearises again at each new plan until the simulator accepts
it. A cut that overstates its limit at a simulated point is dropped, so an early error does not
last. The search ends when the MILP promises nothing cheaper than the best accepted plan.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from orchestrator.config import Settings, SolveSettings
from orchestrator.strategies.partitioned.ledger import Bookkeeper, Ledger, Search
from orchestrator.strategies.partitioned.mode_model import Modes, Request, Tangent, solve_modes
from orchestrator.strategies.partitioned.problem import Partitioned
from orchestrator.strategies.partitioned.slopes import linearise
from orchestrator.task import Asking, Step, Workers

_CORRECTIONS = 8  # most plans in a round; as in Newton's method, three or four are usual
_STALE_ROUNDS = 3  # without a feasible plan, and with under 1 % less violation


class ModeCutSettings(Settings):
    rounds: int = Field(20, ge=1, le=10_000)
    """Most MILPs over all modes."""
    step: float = Field(1e-4, ge=1e-6, le=0.5)
    """Of the finite differences, as a share of each variable's range."""
    margin: float = Field(1e-6, gt=0)
    """By which each cut is tightened."""


@dataclass(frozen=True, eq=False)
class Tangents:
    """A row for each cut, as arrays for a small checkpoint: offset + slopes · x + margin <= 0."""

    place: np.ndarray
    """Partition, mode and limit."""
    offset: np.ndarray
    slopes: np.ndarray
    stale_rounds: int = 0


@dataclass(frozen=True)
class ModeCuts:
    problem: Partitioned
    settings: ModeCutSettings
    solve: SolveSettings
    name: str = "mode cuts"

    def start(self) -> Search[Tangents]:
        width = len(self.problem.space.names)
        none = Tangents(np.empty((0, 3), dtype=int), np.empty(0), np.empty((0, width)))
        return Search(Ledger(), 0, none)

    def iterate(self, state: Search[Tangents], workers: Workers) -> Asking[Step[Search[Tangents]]]:
        books, cuts = Bookkeeper(self.problem, state.ledger), state.memory
        modes, every = Modes.of(self.problem), np.arange(self.problem.partitions)
        if not state.iterations:
            at_rest = np.tile(np.clip(0, modes.low, modes.high), (len(every), 1))
            books.samples += len(at_rest)
            cuts = yield from self._add(books, cuts, np.repeat(every, len(modes.low)), at_rest)

        def solve(held: np.ndarray | None, elastic: bool) -> np.ndarray | None:
            request = Request(_listed(cuts), self.settings.margin, self.solve, held, elastic)
            return books.note(workers.map(solve_modes, self.problem, [request])[0]).plan

        plan = solve(None, elastic=False)
        elastic = plan is None
        if elastic and books.violation:
            plan = solve(None, elastic=True)
        if plan is None:
            return books.step(state, cuts, True, cuts=len(cuts.offset))
        promised = math.inf if elastic else float(self.problem.costs(plan).sum())
        loosened = False
        for _ in range(_CORRECTIONS):
            trial = yield from books.try_plan(plan)
            before = cuts
            cuts, dropped = yield from self._correct(books, cuts, plan, trial.violations > 0)
            loosened |= dropped
            if cuts is before or (not trial.violations.any() and not dropped):
                break
            if (plan := solve(modes.find(plan), elastic)) is None:
                break

        stale = books.violation > 0.99 * state.ledger.violation
        cuts = replace(cuts, stale_rounds=cuts.stale_rounds + 1 if stale else 0)
        close = books.cost - promised <= self.solve.gap * abs(books.cost) + 1e-9
        done = (books.violation == 0 and close and not loosened) or (
            state.iterations + 1 >= self.settings.rounds or cuts.stale_rounds >= _STALE_ROUNDS
        )
        return books.step(state, cuts, done, cuts=len(cuts.offset), milp_cost=promised)

    def _correct(
        self, books: Bookkeeper, cuts: Tangents, plan: np.ndarray, failing: np.ndarray
    ) -> Asking[tuple[Tangents, bool]]:
        """New cuts where the plan fails or a cut holds it back for nothing; and if one did so."""
        margin, (partition, mode, limit) = self.settings.margin, cuts.place.T
        verdicts = yield from books.verdicts(np.arange(len(plan)), plan)
        claimed = cuts.offset + (cuts.slopes * plan[partition]).sum(axis=1)
        here = mode == Modes.of(self.problem).find(plan)[partition]
        wrong = here & (claimed > verdicts[partition, 1 + limit] + margin)
        binding = wrong & (claimed > -2 * margin)
        again = np.union1d(np.flatnonzero(failing), partition[binding])
        if not len(again):
            return cuts, False
        kept = ~(wrong & np.isin(partition, again))
        cuts = Tangents(cuts.place[kept], cuts.offset[kept], cuts.slopes[kept], cuts.stale_rounds)
        return (yield from self._add(books, cuts, again, plan[again])), bool(binding.any())

    def _add(
        self, books: Bookkeeper, cuts: Tangents, partitions: np.ndarray, rows: np.ndarray
    ) -> Asking[Tangents]:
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
        return Tangents(
            np.vstack([cuts.place, np.column_stack([partitions[at], mode[at], limit])]),
            np.r_[cuts.offset, offset[at, limit]],
            np.vstack([cuts.slopes, slopes[at, limit]]),
            cuts.stale_rounds,
        )


def _listed(cuts: Tangents) -> dict[tuple[int, int], list[Tangent]]:
    by_mode: dict[tuple[int, int], list[Tangent]] = {}
    for place, offset, slopes in zip(cuts.place.tolist(), cuts.offset, cuts.slopes, strict=True):
        by_mode.setdefault((place[0], place[1]), []).append((float(offset), slopes))
    return by_mode
