"""What the report says of a custom task: the problem, and where the decisions lie."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.plots import BLUE, INK, RED, new_figure
from orchestrator.report.numbers import shown
from orchestrator.task import Findings, Lab, Measured, Section, Trained, decided

from .settings import CustomSettings

_DECISIONS_SHOWN, _POINTS_SHOWN, _INPUTS_SHOWN = 60, 1200, 3
_MANY_LEAVES = 40  # behind the cuts of a convex region, a tree needs a handful
_ONE_DECISION = (
    "Nothing varies between instances, so there is no failure rate to certify. The decision is "
    "the best that the learned constraint allows; a better one may exist."
)


def findings(task: Any, lab: Lab, trained: Trained | Measured, margin: float) -> Findings:
    instances = task.instances(_DECISIONS_SHOWN, lab.rng("report"))
    if task.instance_columns:
        made = task.decider(trained.constraint, margin, lab.study.solve).decide(instances)
    else:
        made = lab.decide(trained.constraint, margin, instances)
    sections = [_problem(task.settings, task.maximises, made), _points(task, trained, made)]
    kept = task.settings.model_copy(update={"labels": None})  # only learning needs them
    if task.instance_columns:
        return Findings(sections=sections, verdict=_advice(trained), policy_settings=kept)
    only, name = made.iloc[0], "objective" if task.maximises else "cost"
    if only["verified"]:
        value = shown(float(only[name]), 6)
        verdict = f"The simulator confirms the one decision, whose {name} is {value}."
    elif decided(made)[0]:
        more = "budget.simulations" if isinstance(trained, Measured) else "refine.rounds"
        verdict = f"The simulator does not confirm the one decision. Raise {more}."
    else:
        verdict = "No decision was found that the learned constraint allows."
    return Findings(
        results={name: only[name], "decision": only[list(task.settings.decisions)].to_dict()},
        sections=sections,
        decisions=made,
        policy_settings=kept,
        met=bool(only["verified"]),
        verdict=f"{verdict} {_ONE_DECISION}" if only["verified"] else verdict,
    )


def _advice(trained: Trained | Measured) -> str:
    if isinstance(trained, Measured):
        return ""
    leaves = trained.constraint.surrogate.size
    if trained.recipe.model != "tree" or leaves < _MANY_LEAVES:
        return ""
    return (
        f"The tree needs {leaves} leaves for what tangent planes do not explain, so the "
        "region may not be convex. Set budget.simulations, which chooses the model itself."
    )


def _problem(settings: CustomSettings, maximises: bool, made: pd.DataFrame) -> Section:
    goal = settings.minimise or settings.maximise or f"the objective of {settings.model}"
    text = f"{'Maximise' if maximises else 'Minimise'} {goal}"
    if settings.constraints:
        text += f", subject to {'; '.join(settings.constraints)}"
    text += f". The simulator accepts a point where {settings.accept}."
    if settings.draw:
        text += f" Instances come from {settings.draw}."
    elif settings.instances:
        text += " Each value of an instance is drawn uniformly from its range, independently."
    if maximises:
        text += " Costs in this report are the negative of the objective."
    inputs = settings.inputs
    table = pd.DataFrame(
        {
            "Input": list(inputs),
            "Role": [
                ("decision" if name in settings.decisions else "instance")
                + ", integer" * item.integer
                + ", not simulated" * (not item.simulated)
                for name, item in inputs.items()
            ],
            "Low": [item.low for item in inputs.values()],
            "High": [item.high for item in inputs.values()],
        }
    )
    if not settings.instances:
        table["Chosen"] = made[list(inputs)].iloc[0].to_numpy()
    return Section("The problem", text, table=table)


def _points(task: Any, trained: Trained | Measured, made: pd.DataFrame) -> Section:
    rows = trained.train.sample(min(_POINTS_SHOWN, len(trained.train)), random_state=0)
    accepted, inputs = task.target.accepted(rows), task.simulator.inputs
    # The inputs in which the accepted points differ most from the rest, in place or in spread.
    ranks = rows[list(inputs)].rank(pct=True) - 0.5
    contrast = sum((r[accepted].mean() - r[~accepted].mean()).abs() for r in (ranks, ranks.abs()))
    chosen = set(pd.Series(contrast).fillna(0).nlargest(_INPUTS_SHOWN).index)
    names = [name for name in inputs if name in chosen]
    pairs = list(combinations(names, 2)) or [(names[0], "")]
    figure, grid = new_figure(1, len(pairs), height_in=3.7, squeeze=False)
    layers = (
        (rows[accepted], "accepted", {"color": BLUE, "s": 7, "alpha": 0.5, "linewidths": 0}),
        (rows[~accepted], "rejected", {"color": RED, "s": 7, "alpha": 0.5, "linewidths": 0}),
        (made[decided(made)], "decision", {"color": INK, "s": 22, "marker": "x", "linewidths": 1}),
    )
    for axes, (across, up) in zip(grid.flat, pairs, strict=True):
        for level, (points, label, style) in enumerate(layers):
            height = points[up] if up else np.full(len(points), level)
            axes.scatter(points[across], height, label=label, **style)
        axes.set(xlabel=across, ylabel=up)
        if not up:
            axes.set_yticks([])
    entries = grid.flat[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False, markerscale=1.8)
    text = "Training points as the simulator judged them, and decisions of the policy."
    if len(inputs) > 2:
        text += f" Each panel shows two of the {len(inputs)} inputs, so the two classes overlap."
    return Section("What the simulator accepts", text, figure)
