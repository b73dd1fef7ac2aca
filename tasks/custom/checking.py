"""Checking decisions that take a call for each period and scenario."""

from typing import Any

import numpy as np
import pandas as pd

from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.data.periods import folded, unfolded
from orchestrator.data.scenarios import calls, in_scenario
from orchestrator.task import Asking


def checked(task: Any, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
    """The rows with the simulator's outputs. A row is verified if every one of its calls is.

    Rows may be whole instances, or single periods that were decided elsewhere.
    """
    names, scenarios = list(task.ranges.names), task.scenarios
    periods = 1 if names[0] in decisions else task.periods
    labels = yield calls(unfolded(decisions, periods)[names], scenarios)
    accepted = task.target.accepted(labels).reshape(-1, len(scenarios))
    outputs = labels.drop(columns=[*task.simulator.inputs, OUTCOME, MESSAGE], errors="ignore")
    each = [outputs.iloc[n :: len(scenarios)].reset_index(drop=True) for n in range(len(scenarios))]
    parts = [part.add_suffix(in_scenario("", s)) for part, s in zip(each, scenarios, strict=True)]
    if scenarios[0]:
        parts.append(each[0].reindex(columns=task.cost_outputs))
    found = pd.concat([*parts, pd.Series(accepted.all(axis=1), name="verified")], axis=1)
    whole = _whole(labels, len(decisions)).assign(
        verified=accepted.reshape(len(decisions), -1).all(axis=1)
    )
    found = folded(found, list(found), periods)
    found = pd.concat([found.drop(columns="verified", errors="ignore"), whole], axis=1)
    kept = decisions.drop(columns="verified", errors="ignore")
    return pd.concat([kept, found[found.columns.difference(kept.columns, sort=False)]], axis=1)


def _whole(labels: pd.DataFrame, count: int) -> pd.DataFrame:
    """Each decision's outcome and message: those of its first call that failed, if any did."""
    failed = (labels[OUTCOME] != "ok").to_numpy().reshape(count, -1)
    rows = np.arange(count) * failed.shape[1] + failed.argmax(axis=1)
    return labels.iloc[rows].filter([OUTCOME, MESSAGE]).reset_index(drop=True)
