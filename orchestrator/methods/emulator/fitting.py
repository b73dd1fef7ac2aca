"""The final emulator with its optima, and decisions under planes, which are compared with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from orchestrator.contract.task import Task
from orchestrator.deciding.pieces import solutions
from orchestrator.deciding.program import Program
from orchestrator.deciding.programs import Programs
from orchestrator.methods.edges import enough, stretched
from orchestrator.methods.emulator.effort import is_large, thoroughness
from orchestrator.methods.emulator.gp.emulator import Emulator
from orchestrator.methods.emulator.optima import Optima, best_optima
from orchestrator.methods.emulator.residuals import Residuals
from orchestrator.methods.emulator.splitting import clashes
from orchestrator.methods.emulator.worst_case import CallSpace, WorstCases
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import LearnedLimits

_OPTIMA = 192  # points; enough for about ten in each of the most boxes
_LONE_OPTIMA = 8  # descents, where there is only one instance


@dataclass(frozen=True)
class Fitted:
    """All that planes and margins are made from. Nothing more is simulated for them."""

    task: Task
    solve: SolveSettings
    space: CallSpace
    cases: WorstCases
    residuals: Residuals
    risk: float
    """The share of failures to aim for."""
    seed: int
    optima: Optima
    clash: np.ndarray
    """See ``splitting.clashes``."""

    @classmethod
    def of(
        cls,
        task: Task,
        solve: SolveSettings,
        space: CallSpace,
        cases: WorstCases,
        residuals: Residuals,
        risk: float,
        starts: np.ndarray,
        seed: int,
    ) -> Self:
        emulator = cases.emulator
        rng, margins = np.random.default_rng([seed, 0]), residuals.margins(emulator, starts)
        programs = Programs(task.problem(), task.ranges, emulator.quantities, solve)
        count = (
            enough(task, round(_OPTIMA * thoroughness(task)))
            if task.instance_columns
            else _LONE_OPTIMA
        )
        found = best_optima(
            emulator,
            programs(stretched(task, count, rng)),
            margins,
            starts,
            rng,
            not is_large(task),
        )
        optima = found.take(found.feasible if found.feasible.any() else np.isfinite(found.costs))
        clash = clashes(emulator, optima, margins)
        return cls(task, solve, space, cases, residuals, risk, seed, optima, clash)

    def updated(self, cases: WorstCases, residuals: Residuals) -> "Fitted | None":
        """For an emulator that has seen a few more rows; None if they showed a new quantity."""
        same = [q.name for q in cases.emulator.quantities] == [
            q.name for q in self.emulator.quantities
        ]
        return replace(self, cases=cases, residuals=residuals) if same else None

    @property
    def emulator(self) -> Emulator:
        """Of decisions: each limit at its worst use and its design point."""
        return self.cases.emulator

    @property
    def cost_scale(self) -> float:
        return float(np.abs(self.optima.costs).mean()) if len(self.optima.costs) else 0.0

    def programs(self) -> Programs:
        return Programs(self.task.problem(), self.task.ranges, self.emulator.quantities, self.solve)


@dataclass(frozen=True)
class Decisions:
    """Those that could be made, period by period, with the row of their instance."""

    rows: np.ndarray
    optima: Optima
    pieces: np.ndarray
    planes: np.ndarray
    """Each quantity's excess by the planes."""
    won: np.ndarray
    """Whether it is the cheapest over the pieces."""

    @classmethod
    def of(cls, limits: LearnedLimits, programs: Sequence[Program]) -> "Decisions":
        return cls.in_each_piece(limits, programs).chosen()

    @classmethod
    def in_each_piece(cls, limits: LearnedLimits, programs: Sequence[Program]) -> Self:
        """A piece that loses here wins on some rare instance, so its planes need cuts too."""
        pieces, count = limits.tightened(), len(limits.quantities)
        made = [(row, *s) for row, p in enumerate(programs) for s in solutions(p, pieces)]
        periods, found = len(programs[0].instance), [solution for _, solution, _ in made]
        size = len(made) * periods
        points = np.reshape([s.points for s in found], (size, len(limits.inputs.names)))
        prices = np.reshape([s.prices for s in found], (size, count))
        numbers = np.array([numbers for *_, numbers in made], dtype=int).ravel()
        planes = np.empty((size, count))
        for number, piece in enumerate(limits.pieces):
            planes[numbers == number] = piece.planes.excess(points[numbers == number], count)
        costs = np.repeat([solution.cost / periods for solution in found], periods)
        optima = Optima(points, costs, np.zeros(size), prices)
        rows = np.array([row for row, *_ in made], dtype=int)
        won = np.diff(rows, prepend=-1) > 0
        return cls(rows.repeat(periods), optima, numbers, planes, won.repeat(periods))

    def above_winner(self) -> np.ndarray:
        """By how much each costs more than the cheapest of its instance."""
        latest = np.maximum.accumulate(np.where(self.won, np.arange(len(self.won)), 0))
        return self.optima.costs - self.optima.costs[latest]

    def chosen(self) -> "Decisions":
        return self.take(self.won)

    def take(self, rows: np.ndarray) -> "Decisions":
        parts = (self.pieces[rows], self.planes[rows], self.won[rows])
        return Decisions(self.rows[rows], self.optima.take(rows), *parts)
