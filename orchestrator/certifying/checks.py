"""Checking decisions on the simulator, and counting the failures."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from orchestrator.data.features import OUTCOME, answered
from orchestrator.deciding.problem import decided
from orchestrator.errors import InputError
from orchestrator.runtime.asking import Asking


def verify(task: Any, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
    """Add ``verified`` and the simulator's outputs. A row without a decision is not verified."""
    if task.simulator is None:
        raise InputError("this task has no simulator, so its decisions cannot be verified")
    decisions = decisions.reset_index(drop=True)
    made = decided(decisions)
    if not made.any():
        return decisions.assign(verified=False, outcome=None)
    rows = decisions[made].reset_index(drop=True)
    checked = yield from task.verify(rows) if hasattr(task, "verify") else simulated(task, rows)
    checked = checked.set_axis(decisions.index[made])
    if made.all():
        return checked
    added = checked.drop(columns=decisions.columns, errors="ignore")
    added = added.astype(dict.fromkeys(added.select_dtypes(bool), "boolean"))
    merged = pd.concat([checked[decisions.columns], decisions[~made]]).sort_index().join(added)
    return merged.assign(verified=merged["verified"].fillna(False).astype(bool))


def simulated(task: Any, rows: pd.DataFrame) -> Asking[pd.DataFrame]:
    """The common check of decisions, by one simulation each."""
    labels = yield rows[list(task.simulator.inputs)]
    added = labels[labels.columns.difference(rows.columns, sort=False)]
    verified = pd.Series(task.target.accepted(labels), name="verified")
    return pd.concat([rows.drop(columns="verified", errors="ignore"), added, verified], axis=1)


@dataclass(frozen=True)
class Tally:
    """How a set of verified decisions fared."""

    instances: int
    unsolved: int
    violations: int
    unchecked: int
    mean_cost: float | None

    @classmethod
    def of(cls, checked: pd.DataFrame) -> Self:
        made, verified = decided(checked), checked["verified"].to_numpy(dtype=bool)
        finished = answered(checked.fillna({OUTCOME: ""}))
        return cls(
            instances=len(checked),
            unsolved=int((~made).sum()),
            violations=int((made & finished & ~verified).sum()),
            unchecked=int((made & ~finished & ~verified).sum()),
            mean_cost=float(checked["cost"][made].mean()) if made.any() else None,
        )

    @property
    def failures(self) -> int:
        return self.unsolved + self.violations + self.unchecked

    def metrics(self) -> dict[str, float]:
        return {
            "failure_rate": self.failures / self.instances,
            "unsolved": self.unsolved,
            "violations": self.violations,
            "mean_cost": np.nan if self.mean_cost is None else self.mean_cost,
        }


def cost_gap_percent(checked: pd.DataFrame, reference: np.ndarray | None) -> float | None:
    """The mean cost above the exact optimum's, over the decisions that the simulator confirms."""
    if reference is None:
        return None
    counted = checked["verified"].to_numpy(dtype=bool) & np.isfinite(reference)
    exact = reference[counted].sum()
    if exact == 0:
        return None
    return float(100 * (checked["cost"].to_numpy()[counted].sum() - exact) / abs(exact))
