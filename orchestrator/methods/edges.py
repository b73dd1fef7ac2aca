"""Instances for learning, with more weight on the edges of their ranges."""

import math

import numpy as np
import pandas as pd

from orchestrator.contract.calls import side_by_side
from orchestrator.contract.task import Task

_STRETCH = 1.2  # about the median, so that a sixth of uniform values land on an end of their range
_SURVEY = 1000  # instances, from which the median and the ends are read
_PERIODS_EXPONENT = 0.85  # n periods of one instance are alike, and teach as much as n ** this


def stretched(task: Task, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Failures gather at edges and corners, which plain draws seldom reach."""
    drawn = task.instances(max(count, _SURVEY), rng)
    if not len(drawn.columns):
        return pd.DataFrame(index=range(count))
    values = side_by_side(drawn, task.call_plan.periods)
    some, middle = values[:count], np.median(values, axis=0)
    wider = np.clip(middle + _STRETCH * (some - middle), values.min(axis=0), values.max(axis=0))
    whole = (values % 1 == 0).all(axis=0)
    rows = np.where(whole, some, wider).reshape(-1, len(drawn.columns))
    return pd.DataFrame(rows, columns=drawn.columns)


def enough(task: Task, points: int) -> int:
    """The number of instances whose periods are worth so many points."""
    return math.ceil(points / task.call_plan.periods**_PERIODS_EXPONENT)
