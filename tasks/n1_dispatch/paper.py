"""The paper's comparison of one MILP with one LP for each accepted leaf."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.plots import BLUE, new_figure
from orchestrator.report.numbers import shown
from orchestrator.sections import Formulation, SolveSettings
from orchestrator.task import Findings, Lab, Section, Task

_METHODS: dict[Formulation, str] = {
    "big_m": "One MILP, big-M",
    "hull": "One MILP, convex hull",
    "leaf_lps": "One LP for each leaf",
    "leaf_search": "Branching on the leaves",
}


@dataclass(frozen=True)
class _Timing:
    task: Task
    constraint: LearnedConstraint
    margin: float
    instances: pd.DataFrame


def _time(timing: _Timing, formulation: Formulation) -> tuple[float, np.ndarray]:
    solve = SolveSettings(formulation=formulation)
    decider = timing.task.decider(timing.constraint, timing.margin, solve)
    decider.decide(timing.instances[:1])  # builds the model
    start = time.process_time()
    costs = decider.decide(timing.instances)["cost"].to_numpy()
    return 1000 * (time.process_time() - start) / len(costs), costs


def compare_formulations(
    lab: Lab, task: Task, constraint: LearnedConstraint, margin: float, instances: pd.DataFrame
) -> Findings:
    timing = _Timing(task, constraint, margin, instances)
    timed = lab.keep("formulations", lambda: lab.map(_time, timing, list(_METHODS)))
    milliseconds, costs = zip(*timed, strict=True)
    agreeing = int(np.isclose(costs, costs[0], rtol=1e-5, equal_nan=True).all(axis=0).sum())

    figure, axes = new_figure(height_in=2.4)
    bars = axes.barh(list(_METHODS.values()), milliseconds, color=BLUE)
    axes.bar_label(bars, fmt=lambda value: shown(value, 3), padding=3)
    axes.set_xlabel("CPU time of a decision (ms)")
    axes.invert_yaxis()
    text = (
        f"All four methods reach the same optimum on {shown(agreeing)} of "
        f"{shown(len(instances))} instances. Each builds its model once, and the LPs start from "
        f"the previous basis. The MILP takes {shown(milliseconds[0] / milliseconds[2], 2)} times "
        "as long as one LP for each leaf."
    )
    results = {
        "decision_ms": dict(zip(_METHODS, milliseconds, strict=True)),
        "same_optimum_share": agreeing / len(instances),
    }
    return Findings(results, [Section("One MILP against one LP for each leaf", text, figure)])
