"""Sensitivity cuts.

Section III-A of Spiegel and Strasser, "Hybrid Optimization Toward Proactive Resilient Microgrid
Scheduling". Each limit g that the MILP's plan x* exceeds adds, for good,

    g(x*) + ∇g(x*) · (x − x*) + ε <= 0

until the simulator accepts the plan or the MILP has no solution.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyomo.environ as pyo
from pydantic import Field

from orchestrator.runtime.asking import Asking, Step, Workers
from orchestrator.sections import Settings, SolveSettings
from orchestrator.solver import Status
from orchestrator.strategies.partitioned.ledger import Bookkeeper, Ledger, Search
from orchestrator.strategies.partitioned.problem import Partitioned, Solved, solve_plan
from orchestrator.strategies.partitioned.slopes import linearise

Cut: TypeAlias = tuple[int, list[float], float]  # slopes @ plan[partition] <= bound


class SensitivitySettings(Settings):
    rounds: int = Field(50, ge=1, le=10_000)
    """Most MILPs to solve."""
    step: float = Field(0.005, ge=1e-6, le=0.5)
    """Of the finite differences, as a share of each variable's range."""
    margin: float = Field(1e-4, gt=0)
    """The paper's ε, by which each cut is tightened."""


@dataclass(frozen=True)
class SensitivityCuts:
    problem: Partitioned
    settings: SensitivitySettings
    solve: SolveSettings
    name: str = "sensitivity"

    def start(self) -> Search[list[Cut]]:
        return Search(Ledger(), 0, [])

    def iterate(
        self, state: Search[list[Cut]], workers: Workers
    ) -> Asking[Step[Search[list[Cut]]]]:
        books, cuts = Bookkeeper(self.problem, state.ledger), list(state.memory)
        plan = books.note(workers.map(_solve, self, [cuts])[0]).plan
        if plan is None:
            return books.step(state, cuts, True, cuts=len(cuts))
        evaluation = yield from books.try_plan(plan)
        if len(failing := np.flatnonzero(evaluation.violations)):
            excess, slopes = yield from linearise(
                self.problem, books, failing, plan[failing], self.settings.step, toggle=True
            )
            for at, limit in np.argwhere((excess > 0) & np.isfinite(slopes).all(axis=2)):
                slope, partition = slopes[at, limit], int(failing[at])
                bound = slope @ plan[partition] - excess[at, limit] - self.settings.margin
                cuts.append((partition, slope.tolist(), float(bound)))
        done = len(cuts) == len(state.memory) or state.iterations + 1 >= self.settings.rounds
        cost, violation = evaluation.costs.sum(), evaluation.violations.sum()
        return books.step(
            state, cuts, done, cuts=len(cuts), milp_cost=cost, milp_violation=violation
        )


def _solve(strategy: SensitivityCuts, cuts: list[Cut]) -> Solved:
    model, terms = strategy.problem.formulate()
    model.sensitivity_cuts = pyo.ConstraintList()
    for partition, slopes, bound in cuts:
        size = max(map(abs, slopes))
        if not size:  # a limit is exceeded, and nothing moves it
            return Solved(Status.INFEASIBLE, None, None)
        pairs = zip(slopes, terms[partition], strict=True)
        model.sensitivity_cuts.add(sum(s / size * x for s, x in pairs if s) <= bound / size)
    return solve_plan(strategy.problem, model, terms, strategy.solve)
