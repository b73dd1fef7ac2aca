"""Deciding many instances on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orchestrator.contract.calls import INSTANCE
from orchestrator.contract.problem import Constraint, Decider
from orchestrator.contract.task import Task, capabilities
from orchestrator.runtime.asking import Workers
from orchestrator.sections import SolveSettings

_REFERENCE_BATCH = 250  # instances; enough to pay for building the exact model


@dataclass(frozen=True)
class _Unbuilt:
    """A decider that is built on the worker, since a solver cannot be sent there."""

    task: Task
    constraint: Constraint | None
    margin: float
    solve: SolveSettings

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        return self.task.decider(self.constraint, self.margin, self.solve).decide(instances)


def decide(
    workers: Workers,
    task: Task,
    constraint: Constraint | None,
    margin: float,
    solve: SolveSettings,
    instances: pd.DataFrame,
) -> pd.DataFrame:
    """A row for each row. Batches are fixed by the settings, since warm starts can break ties."""
    decider, plan = _Unbuilt(task, constraint, margin, solve), task.call_plan
    if plan.schedules:
        tables = [table.drop(columns=INSTANCE) for _, table in instances.groupby(INSTANCE)]
        return decide_each(workers, decider, tables)
    parts = workers.map(_decide, decider, _batches(instances, solve.batch * plan.periods))
    # The outcomes stay with their instances, for the check. No decider reads them.
    outcomes = instances.filter(plan.unknowns).reset_index(drop=True)
    return plan.numbered(pd.concat(parts, ignore_index=True).join(outcomes))


def decide_each(workers: Workers, decider: Decider, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A schedule for each table, numbered by the column ``instance``."""
    return stacked(workers.map(_decide, decider, tables))


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The tables one below the other, numbered by the column ``instance``."""
    rows = pd.concat(tables, ignore_index=True).drop(columns=INSTANCE, errors="ignore")
    rows.insert(0, INSTANCE, np.repeat(np.arange(len(tables)), [len(table) for table in tables]))
    return rows


def reference_costs(workers: Workers, task: Task, instances: pd.DataFrame) -> np.ndarray | None:
    """The exact optimal costs, where the task can give them."""
    if not capabilities(task).has_reference:
        return None
    return np.concatenate(workers.map(_reference, task, _batches(instances, _REFERENCE_BATCH)))


def _batches(rows: pd.DataFrame, size: int) -> list[pd.DataFrame]:
    return [rows.iloc[i : i + size] for i in range(0, len(rows), size)]


def _decide(decider: Decider, instances: pd.DataFrame) -> pd.DataFrame:
    return decider.decide(instances.reset_index(drop=True))


def _reference(task: Task, instances: pd.DataFrame) -> np.ndarray:
    return task.reference(instances.reset_index(drop=True))
