"""All that a strategy has simulated, and the best plan among what it has tried."""

import math
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from orchestrator.data.features import answered
from orchestrator.runtime.asking import Asking, Step
from orchestrator.strategies.partitioned.problem import Partitioned, Solved

T = TypeVar("T")

_LEAST_GAIN = 1e-9  # relative; anything less is rounding


@dataclass(frozen=True)
class Improvement:
    """A feasible plan that was cheaper than all before it, and the effort spent by then."""

    samples: int
    simulations: int
    cost: float


@dataclass(frozen=True, eq=False)
class Ledger:
    """A sample is a whole plan or one perturbation of it; a simulation is one distinct row."""

    rows: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """The partition, then the variables."""
    verdicts: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """The violation, then each limit's excess. NaN where the simulator failed."""
    samples: int = 0
    plan: np.ndarray | None = None
    """The cheapest feasible plan, or while there is none the least violating one."""
    violation: float = math.inf
    cost: float = math.inf
    improvements: tuple[Improvement, ...] = ()
    timeouts: int = 0
    """MILPs that ran out of time, which makes the result depend on the machine."""

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def simulations(self) -> int:
        return len(self.rows)


@dataclass(frozen=True, eq=False)
class Search(Generic[T]):
    """The state of any of these strategies."""

    ledger: Ledger
    iterations: int
    memory: T


class Evaluation(NamedTuple):
    """A plan's figures by partition. Its violations include breaches of the MILP's constraints."""

    violations: np.ndarray
    costs: np.ndarray

    def beats(self, violation: float, cost: float) -> bool:
        """Less violation wins, and at equal violation less cost."""
        own = self.violations.sum()
        if own != violation:
            return bool(own < violation * (1 - _LEAST_GAIN))
        return bool(self.costs.sum() + _LEAST_GAIN * abs(self.costs.sum()) < cost)


class Bookkeeper:
    """Extends a ledger during one iteration, and asks only for rows that it has not seen."""

    def __init__(self, problem: Partitioned, ledger: Ledger) -> None:
        self._problem = problem
        self._known = dict(zip(map(tuple, ledger.rows.tolist()), ledger.verdicts, strict=True))
        self._improvements = list(ledger.improvements)
        self._timeouts = ledger.timeouts
        self.samples = ledger.samples
        self.plan, self.violation, self.cost = ledger.plan, ledger.violation, ledger.cost

    def verdicts(self, partitions: np.ndarray, rows: np.ndarray) -> Asking[np.ndarray]:
        """For each row, the violation and then each limit's excess."""
        keys = list(map(tuple, np.column_stack([partitions, rows]).tolist()))
        if new := [key for key in dict.fromkeys(keys) if key not in self._known]:
            values = np.array(new)
            labels = yield self._problem.points(values[:, 0].astype(int), values[:, 1:])
            found = np.column_stack(self._problem.judge(labels)).astype(float)
            found[~answered(labels)] = np.nan
            self._known.update(zip(new, found, strict=True))
        return np.array([self._known[key] for key in keys])

    def try_plan(self, plan: np.ndarray) -> Asking[Evaluation]:
        verdicts = yield from self.verdicts(np.arange(len(plan)), plan)
        violations = np.where(np.isnan(verdicts[:, 0]), math.inf, verdicts[:, 0])
        violations = violations + self._problem.breaches(plan)
        evaluation = Evaluation(violations, self._problem.costs(plan))
        self.samples += 1
        if evaluation.beats(self.violation, self.cost):
            self.plan = plan
            self.violation = float(evaluation.violations.sum())
            self.cost = float(evaluation.costs.sum())
            if self.violation == 0:
                self._improvements.append(Improvement(self.samples, len(self._known), self.cost))
        return evaluation

    def ever_accepted(self) -> np.ndarray:
        """Which partitions have had an accepted row."""
        accepted = [key[0] for key, verdict in self._known.items() if verdict[0] == 0]
        return np.isin(np.arange(self._problem.partitions), accepted)

    def note(self, solved: Solved) -> Solved:
        self._timeouts += solved.status in ("feasible", "no_solution")
        return solved

    def step(self, before: Search[T], memory: T, done: bool, **metrics: float) -> Step[Search[T]]:
        """Close the iteration."""
        ledger = Ledger(
            np.array(list(self._known)),
            np.array(list(self._known.values())),
            self.samples,
            self.plan,
            self.violation,
            self.cost,
            tuple(self._improvements),
            self._timeouts,
        )
        metrics |= {"samples": ledger.samples, "simulations": ledger.simulations}
        best = None
        if ledger.feasible and ledger.plan is not None:
            metrics["best_cost"], best = ledger.cost, self._problem.table(ledger.plan)
        metrics["least_violation"] = ledger.violation
        finite = {name: value for name, value in metrics.items() if math.isfinite(value)}
        return Step(Search(ledger, before.iterations + 1, memory), finite, done, best)
