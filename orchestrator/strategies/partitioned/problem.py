"""What the strategies need to know of a problem.

A plan is an array with a row for each partition and a column for each variable. The simulator
judges each row on its own; only the MILP ties the rows together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.data.features import Features
from orchestrator.sections import SolveSettings
from orchestrator.solver import Status, solve

DECIMALS = 9  # rounds a solver's noise away, so that an unchanged row is found in the cache


@dataclass(frozen=True, eq=False)
class Space:
    """The variables of one row."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    binary: np.ndarray


class Partitioned(Protocol):
    """A picklable problem: a cost and linear constraints, and limits that only a simulator sees."""

    @property
    def partitions(self) -> int: ...

    @property
    def space(self) -> Space: ...

    @property
    def features(self) -> Features:
        """What a tree may split on, in terms of ``space.names``."""

    def formulate(self) -> tuple[Any, Sequence[Sequence[Any]]]:
        """A new Pyomo model that minimises ``model.cost``, and its bounded term for each entry."""

    def repair(self, rows: np.ndarray) -> np.ndarray:
        """Clip each continuous variable to the range that the row's binaries leave it."""

    def costs(self, plan: np.ndarray) -> np.ndarray:
        """By partition."""

    def breaches(self, plan: np.ndarray) -> np.ndarray:
        """By partition, how far the plan misses the MILP's constraints: 0 where it meets them."""

    def points(self, partitions: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
        """The simulator's inputs for some rows."""

    def judge(self, labels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's violation, 0 if it is accepted; and rows × limits, positive where exceeded."""

    def encode(self, plan: np.ndarray) -> np.ndarray:
        """The plan as the local search sees it: the same shape, with entries from 0 to 1."""

    def decode(self, code: np.ndarray) -> np.ndarray:
        """A repaired plan for any such array."""

    def table(self, plan: np.ndarray) -> pd.DataFrame:
        """The plan for a user to read, with a ``cost`` column."""


@dataclass(frozen=True, eq=False)
class Solved:
    """How a MILP ended. ``plan`` is None without a solution."""

    status: Status
    plan: np.ndarray | None
    bound: float | None


def solve_plan(
    problem: Partitioned, model: Any, terms: Sequence[Sequence[Any]], settings: SolveSettings
) -> Solved:
    result = solve(model, settings.time_limit_s, settings.gap)
    if not result.solved:
        return Solved(result.status, None, result.bound)
    plan = np.array([[pyo.value(term) for term in row] for row in terms], dtype=float)
    plan = np.where(problem.space.binary, plan.round(), plan.round(DECIMALS))
    return Solved(result.status, problem.repair(plan) + 0.0, result.bound)


def solve_alone(problem: Partitioned, settings: SolveSettings) -> Solved:
    """The cheapest plan if the simulator is ignored, whose cost bounds that of any other."""
    return solve_plan(problem, *problem.formulate(), settings)
