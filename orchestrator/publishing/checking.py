"""The simulator's verdict on rows that were decided anywhere."""

from typing import Any

import pandas as pd

from orchestrator.certifying.checks import verify
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.data.scenarios import calls, scenarios_of
from orchestrator.data.tables import conform
from orchestrator.deciding.problem import decided
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import answer
from orchestrator.task import Learns


def checked(task: Any, decisions: pd.DataFrame) -> pd.DataFrame:
    """A decider's rows, with the simulator's outputs and ``verified``."""
    return answer(verify(task, decisions), lambda points: label_directly(task.simulator, points))


def check_rows(task: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """The same for any table of the simulator's inputs. Its other columns are kept."""
    if task.simulator is None:
        raise InputError("this policy has no simulator, so nothing can be checked")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the table must be a pandas DataFrame, not {type(frame).__name__}")
    if not len(frame):
        raise InputError("the table has no rows")
    index, frame = frame.index, frame.reset_index(drop=True)
    frame = frame.drop(columns=["verified", OUTCOME, MESSAGE], errors="ignore")
    if isinstance(task, Learns) and task.target.regression:
        result = _schedule_checked(task, frame)
    else:
        result = _points_checked(task, frame)
    merged = frame.drop(columns=result.columns, errors="ignore").join(result)
    return merged.assign(verified=merged["verified"].eq(True)).set_axis(index)


def simulated_inputs(task: Any) -> list[str]:
    """Those of one decision. A scenario is none, since a check runs them all."""
    return list(task.ranges.names if hasattr(task, "ranges") else task.simulator.inputs)


def _points_checked(task: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Outputs of an earlier check stay behind, where they cannot pass for new ones."""
    inputs = simulated_inputs(task)
    if "status" in frame:  # what `decide` wrote for an instance without a decision is no bad input
        frame = frame[decided(frame) | frame.reindex(columns=inputs).notna().all(axis=1)]
    instance = [name for name in task.instance_columns if name in frame and name not in inputs]
    rows = conform(frame, inputs)[[*inputs, *instance]]
    if len(rows):
        task.simulator.check(calls(rows[inputs], scenarios_of(task)[:1]))
    result = checked(task, rows.assign(status="feasible")).set_axis(rows.index)
    return result.drop(columns=["status", *rows.columns], errors="ignore")


def _schedule_checked(task: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """An estimate accepts nothing. Its task judges whole schedules, by points of its own."""
    try:
        result = checked(task, frame.assign(status="feasible"))
    except KeyError as error:
        raise InputError(f"the table lacks a column of the task's schedules: {error}") from None
    return result.drop(columns="status")
