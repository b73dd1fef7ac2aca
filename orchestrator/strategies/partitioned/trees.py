"""A decision tree for each partition, trained on the samples of a local search.

Section III-B of Spiegel and Strasser, "Hybrid Optimization Toward Proactive Resilient Microgrid
Scheduling". A round solves the MILP under unpruned trees of all samples so far, and searches
around its plan. A partition gets no tree until it has both accepted and rejected samples. Where the
trees leave the MILP no solution, the search starts from the last plan again.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import Field

from orchestrator.data.seeds import derive_rng
from orchestrator.embedding import embed
from orchestrator.runtime.asking import Asking, Step, Workers
from orchestrator.sections import SolveSettings
from orchestrator.strategies.partitioned.ledger import Bookkeeper, Ledger, Search
from orchestrator.strategies.partitioned.local_search import LocalSearchSettings, local_search
from orchestrator.strategies.partitioned.problem import Partitioned, Solved, solve_plan


class TreeSettings(LocalSearchSettings):
    rounds: int = Field(20, ge=1, le=10_000)
    """Rounds of one MILP and one local search."""
    patience: int = Field(5, ge=1, le=10_000)
    """A run with a feasible plan has stalled after this many rounds without a cheaper one."""
    stop: Literal["rounds", "stall"] = "rounds"
    """With `stall` a run ends there. With `rounds` it goes on, and notes the cost at that point."""
    gap: float = Field(0.002, ge=0, lt=1)
    """Relative gap of these MILPs, whose plans only start a search."""


@dataclass(frozen=True, eq=False)
class Walk:
    start: np.ndarray | None = None
    """Of the last local search."""
    idle_rounds: int = 0
    stalled_cost: float | None = None
    """The best cost when the run first stalled."""


@dataclass(frozen=True)
class PartitionTrees:
    problem: Partitioned
    settings: TreeSettings
    solve: SolveSettings
    seed: int
    name: str = "tree"

    def start(self) -> Search[Walk]:
        return Search(Ledger(), 0, Walk())

    def iterate(self, state: Search[Walk], workers: Workers) -> Asking[Step[Search[Walk]]]:
        settings, ledger, walk = self.settings, state.ledger, state.memory
        books = Bookkeeper(self.problem, ledger)
        plan = books.note(workers.map(_solve, self, [ledger])[0]).plan
        start = walk.start if plan is None else plan
        if start is None:
            return books.step(state, walk, True)
        rng = derive_rng(self.seed, "local search", state.iterations)
        first = yield from local_search(self.problem, books, start, settings, rng)

        idle = walk.idle_rounds + 1 if ledger.feasible and books.cost == ledger.cost else 0
        stalled = idle >= settings.patience
        stalled_cost = books.cost if stalled and walk.stalled_cost is None else walk.stalled_cost
        done = state.iterations + 1 >= settings.rounds or (stalled and settings.stop == "stall")
        metrics = {}
        if plan is not None:
            metrics = {"milp_cost": first.costs.sum(), "milp_violation": first.violations.sum()}
        return books.step(state, Walk(start, idle, stalled_cost), done, **metrics)


def _solve(strategy: PartitionTrees, ledger: Ledger) -> Solved:
    from sklearn.tree import DecisionTreeClassifier

    problem, features = strategy.problem, strategy.problem.features
    model, terms = problem.formulate()
    model.trees = pyo.Block()
    columns = [1 + problem.space.names.index(name) for name in features.columns]
    for partition in range(problem.partitions if ledger.simulations else 0):
        own = (ledger.rows[:, 0] == partition) & ~np.isnan(ledger.verdicts[:, 0])
        accepted = ledger.verdicts[own, 0] == 0
        if accepted.all() or not accepted.any():
            continue
        values = ledger.rows[own][:, columns] @ features.matrix.T + features.offset
        tree = DecisionTreeClassifier(random_state=0).fit(values, accepted)
        inputs = features.expressions(dict(zip(problem.space.names, terms[partition], strict=True)))
        block = embed(tree, inputs, label=True, formulation=strategy.solve.formulation)
        model.trees.add_component(f"partition_{partition}", block)
    solve = strategy.solve.model_copy(update={"gap": strategy.settings.gap})
    return solve_plan(problem, model, terms, solve)
