"""The simulator's verdict on rows that were decided anywhere."""

from functools import partial

import pandas as pd

from orchestrator.certifying.checks import Checked, check
from orchestrator.contract.problem import Constraint, decided
from orchestrator.contract.task import Task, simulator_of
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.data.tables import conform
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import answer
from orchestrator.surrogates.pieces import LearnedLimits


def checked(task: Task, decisions: pd.DataFrame, constraint: Constraint | None) -> Checked:
    """A decider's rows, checked in this process."""
    return answer(check(task, decisions, constraint), partial(label_directly, simulator_of(task)))


def check_points(task: Task, rows: pd.DataFrame, constraint: Constraint | None) -> Checked:
    """The same for rows that hold the simulator's inputs, wherever they were decided."""
    if len(rows):
        limits = constraint if isinstance(constraint, LearnedLimits) else None
        plain = task.call_plan.expand(rows, limits).groupby(level=0).head(1)
        simulator_of(task).check(plain.set_axis(rows.index))
    return checked(task, rows.assign(status="feasible"), constraint)


def check_rows(task: Task, frame: pd.DataFrame, constraint: Constraint | None) -> pd.DataFrame:
    """The same for any table of the simulator's inputs. Its other columns are kept."""
    if task.simulator is None:
        raise InputError("this policy has no simulator, so nothing can be checked")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the table must be a pandas DataFrame, not {type(frame).__name__}")
    if not len(frame):
        raise InputError("the table has no rows")
    index, frame = frame.index, frame.reset_index(drop=True)
    frame = frame.drop(columns=["verified", OUTCOME, MESSAGE], errors="ignore")
    if task.target.regression:
        result = _schedule_checked(task, frame)
    else:
        result = _points_checked(task, frame, constraint)
    merged = frame.drop(columns=result.columns, errors="ignore").join(result)
    return merged.assign(verified=merged["verified"].eq(True)).set_axis(index)


def _points_checked(task: Task, frame: pd.DataFrame, constraint: Constraint | None) -> pd.DataFrame:
    """Outputs of an earlier check stay behind, where they cannot pass for new ones."""
    inputs = task.call_plan.simulated
    if set(task.call_plan.unknowns) & set(frame.columns):  # outcomes that were recorded
        inputs += task.call_plan.unknowns
    if "status" in frame:  # what `decide` wrote for an instance without a decision is no bad input
        frame = frame[decided(frame) | frame.reindex(columns=inputs).notna().all(axis=1)]
    instance = [name for name in task.instance_columns if name in frame and name not in inputs]
    rows = conform(frame, inputs)[[*inputs, *instance]]
    result = check_points(task, rows, constraint).rows.set_axis(rows.index)
    return result.drop(columns=["status", *rows.columns], errors="ignore")


def _schedule_checked(task: Task, frame: pd.DataFrame) -> pd.DataFrame:
    """An estimate accepts nothing. Its task judges whole schedules, by points of its own."""
    try:
        result = checked(task, frame.assign(status="feasible"), None).rows
    except KeyError as error:
        raise InputError(f"the table lacks a column of the task's schedules: {error}") from None
    return result.drop(columns="status")
