"""Which certificates in policies of formats 1 to 3 no longer count.

Those of a user's own study thinned a history by a stride, dropped equal instances, and let one
answer of the simulator stand for many trials. The policy does not record which of these applied.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from orchestrator.contract.problem import decided
from orchestrator.contract.simulator import traits
from orchestrator.contract.task import Task, simulator_of
from orchestrator.data.seeds import derive_rng

_OF_A_HISTORY = "latest of the history"  # in the verdict
_REPEATED = 0.1  # share of copies, from which they were dropped or would move a bound
_SURVEYED = 2000  # rows
_UNLIKELY = 0.001  # that independent draws keep so far from the ends of their range
_WIDENED, _UNLIKELY_IF_WIDENED = 1 / 12, 0.01  # a history's range was widened by a tenth each way


def unsoundness(
    task: Task,
    decide: Callable[[pd.DataFrame], pd.DataFrame],
    instances: int,
    extremes: Mapping[str, tuple[float, float]],
    verdict: str,
) -> str:
    """How the certificate on so many instances was unsound, if it was. ``verdict`` may be empty."""
    if traits(simulator_of(task)).recorder is None:
        return ""
    plan, rng = task.call_plan, derive_rng(0, "withdrawn")
    survey = task.instances(max(_SURVEYED // plan.periods, 2), rng)
    if _OF_A_HISTORY in verdict or (not verdict and _from_a_table(survey, instances, extremes)):
        return "took the rows of a history for independent trials"
    drawn = survey[: instances * plan.periods]
    if "distinct instances in" in verdict or _repeats(drawn.filter(plan.simulated)):
        made = decide(drawn)
        if _repeats(made.loc[decided(made), plan.simulated]) or _repeats(drawn):
            return "miscounted instances or simulations that were equal"
    return ""


def _repeats(rows: pd.DataFrame) -> bool:
    return not len(rows.columns) or rows.duplicated().mean() > _REPEATED


def _from_a_table(
    survey: pd.DataFrame, instances: int, extremes: Mapping[str, tuple[float, float]]
) -> bool:
    """Whether the certification's instances cannot have come from the ranges, as ``survey`` did."""
    names = [name for name in extremes if name in survey and survey[name].nunique() > 1]
    if not names:
        return False
    low, high = np.array([extremes[name] for name in names]).T
    below, above = ((survey[names] < low).mean(), (survey[names] > high).mean())
    if 2 * len(names) * (1 - max(*below, *above)) ** instances < _UNLIKELY:
        return True
    widened = bool((above > 0.8 * _WIDENED).all())  # with room for the survey's own error
    return widened and ((1 - above) ** instances).prod() < _UNLIKELY_IF_WIDENED
