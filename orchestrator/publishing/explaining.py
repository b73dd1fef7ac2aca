"""``explain``: the limits behind each decision of a policy, as a table."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from orchestrator.contract.task import Task, capabilities
from orchestrator.deciding.explaining import Line, as_table, explain_limits
from orchestrator.deciding.explaining_rules import explain_rules
from orchestrator.errors import InputError
from orchestrator.publishing.limits import Limits, Range, outside
from orchestrator.sections import SolveSettings
from orchestrator.surrogates.pieces import LearnedLimits

OUTSIDE = "outside"  # the state of an instance's value that lies beyond its certified range


def explanation(
    limits: Limits, solve: SolveSettings, decisions: pd.DataFrame, status: pd.Series
) -> pd.DataFrame:
    """``decisions`` are the policy's own, whether or not their ``status`` withholds them."""
    task, constraint, margin = limits.task, limits.constraint, limits.margin
    if isinstance(constraint, LearnedLimits):
        lines = explain_limits(task.problem(), constraint, margin, solve, decisions)
    else:
        lines = explain_rules(task, constraint, limits.inputs, margin, solve, decisions)
    table = as_table([*_beyond(decisions, limits.certified), *lines])
    if not isinstance(constraint, LearnedLimits) or constraint.equations is None:
        table = table.drop(columns=["equation", "rhs_price"])
    return table.assign(status=status.to_numpy()[table["row"] - 1])


def require_explicable(task: Task, study: str) -> None:
    if not capabilities(task).has_problem:
        raise InputError(
            f"the policy of {study} does not decide by one program under limits, so it has none "
            "to explain"
        )


def _beyond(instances: pd.DataFrame, ranges: Mapping[str, Range]) -> Iterator[Line]:
    for name, (low, high) in ranges.items():
        values = instances[name].to_numpy(dtype=float)
        for row in np.flatnonzero(outside(values, low, high)).tolist():
            side, bound = (">=", low) if values[row] < low else ("<=", high)
            limit, room = f"{name} {side} {bound:.6g} (certified range)", -abs(values[row] - bound)
            yield Line(row, limit, values[row], bound, 0.0, room, state=OUTSIDE)
