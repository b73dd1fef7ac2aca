"""The simulator's verdict on rows that were decided anywhere."""

from typing import Any

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verify
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.data.tables import conform
from orchestrator.deciding.problem import decided
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import answer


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
    # What `decide` wrote for an instance without a decision is no bad input.
    empty = frame.reindex(columns=list(task.simulator.inputs)).isna().any(axis=1).to_numpy()
    lacking = ~decided(frame) & empty if "status" in frame else np.zeros(len(frame), dtype=bool)
    rows = _simulated_columns(task, frame[~lacking])
    made_up = _unknown_to_the_caller(task, rows)
    result = checked(task, rows.assign(**made_up)).set_axis(rows.index)
    result = result.drop(columns=[*made_up, "objective", *rows.columns], errors="ignore")
    merged = frame.drop(columns=result.columns, errors="ignore").join(result)
    return merged.assign(verified=merged["verified"].eq(True)).set_axis(index)


def _simulated_columns(task: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Outputs of an earlier check stay behind, where they cannot pass for new ones."""
    inputs = list(task.simulator.inputs)
    if hasattr(task, "verify") and not hasattr(task, "problem"):
        # Such a task may derive the simulator's inputs from a schedule.
        wanted = inputs if set(inputs) & set(frame) - set(task.instance_columns) else []
        return conform(frame, wanted).drop(columns=list(task.simulator.outputs), errors="ignore")
    frame = conform(frame, inputs)
    if len(frame):
        task.simulator.check(frame[inputs])
    return frame[inputs]


def _unknown_to_the_caller(task: Any, rows: pd.DataFrame) -> dict[str, Any]:
    """The rest of what a decider writes. It bears on the cost alone, which is the caller's own."""
    outputs = task.problem().outputs if hasattr(task, "problem") else ()
    costs = ["cost", *(f"predicted_{name}" for name in outputs)]
    absent = [name for name in task.instance_columns if name not in rows] if outputs else []
    return {"status": "feasible", **dict.fromkeys([*costs, *absent], np.nan)}
