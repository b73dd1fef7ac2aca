"""Deciding many instances on the workers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.deciding.decider import Constraint
from orchestrator.runtime.asking import Workers
from orchestrator.settings.sections import SolveSettings

_REFERENCE_BATCH = 250


@dataclass(frozen=True)
class _Job:
    task: Any
    constraint: Constraint
    margin: float
    solve: SolveSettings


def _decide_batch(job: _Job, instances: pd.DataFrame) -> pd.DataFrame:
    return job.task.decider(job.constraint, job.margin, job.solve).decide(instances)


def _batches(rows: pd.DataFrame, size: int) -> list[pd.DataFrame]:
    return [rows.iloc[i : i + size].reset_index(drop=True) for i in range(0, len(rows), size)]


def decide(
    workers: Workers,
    task: Any,
    constraint: Constraint,
    margin: float,
    solve: SolveSettings,
    instances: pd.DataFrame,
) -> pd.DataFrame:
    """One decision a row. Batches are fixed by the settings, since warm starts can break ties."""
    job = _Job(task, constraint, margin, solve)
    parts = workers.map(_decide_batch, job, _batches(instances, solve.batch))
    return pd.concat(parts, ignore_index=True)


def _reference_batch(task: Any, instances: pd.DataFrame) -> np.ndarray:
    return task.reference(instances)


def reference_costs(workers: Workers, task: object, instances: pd.DataFrame) -> np.ndarray | None:
    """The exact optimal costs, where the task can give them."""
    if not hasattr(task, "reference"):
        return None
    batches = _batches(instances, _REFERENCE_BATCH)
    return np.concatenate(workers.map(_reference_batch, task, batches))
