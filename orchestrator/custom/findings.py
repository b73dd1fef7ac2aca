"""What the report says of a custom task: the problem, and where the decisions lie."""

from itertools import combinations

import numpy as np
import pandas as pd

from orchestrator.contract.calls import Input
from orchestrator.contract.findings import Findings, Measured, Section
from orchestrator.contract.lab import Lab
from orchestrator.contract.problem import decided
from orchestrator.contract.task import Task
from orchestrator.custom.earlier import earlier_rows
from orchestrator.custom.settings import CustomSettings
from orchestrator.learning.training import Trained
from orchestrator.plots import BLUE, INK, RED, new_figure
from orchestrator.report.numbers import shown
from orchestrator.report.sense import Sense

_DECISIONS_SHOWN, _POINTS_SHOWN, _INPUTS_SHOWN = 60, 500, 3
_MANY_LEAVES = 40  # behind the cuts of a convex region, a tree needs a handful
_ONE_DECISION = (
    "Nothing varies between instances, so there is no failure rate to certify. The decision is "
    "the best that the learned constraint allows; a better one may exist."
)


def findings(
    task: Task,
    settings: CustomSettings,
    maximises: bool,
    lab: Lab,
    trained: Trained | Measured,
    margin: float,
) -> Findings:
    instances = task.instances(
        max(_DECISIONS_SHOWN // task.call_plan.periods, 3), lab.rng("report")
    )
    if task.instance_columns:
        made = task.decider(trained.constraint, margin, lab.study.solve).decide(instances)
    else:
        made = lab.decide(trained.constraint, margin, instances)
    sections = [_problem(settings, maximises, made), _points(task, trained, made)]
    sense = Sense(maximises)
    # Only learning and certifying need the tables.
    kept = settings.model_copy(update=dict.fromkeys(["labels", "history", "held_out"]))
    if task.instance_columns or task.call_plan.unknowns:
        verdict = " ".join(filter(None, [*_evidence(task, settings), _advice(trained)]))
        return Findings(sense.results, sections, verdict=verdict, policy_settings=kept)
    only, name = made.iloc[0], sense.noun
    if only["verified"]:
        value = shown(float(only[name]), 6)
        verdict = f"The simulator confirms the one decision, whose {name} is {value}."
    elif decided(made)[0]:
        more = "budget.simulations" if isinstance(trained, Measured) else "refine.rounds"
        verdict = f"The simulator does not confirm the one decision. Raise {more}."
    else:
        verdict = "No decision was found that the learned constraint allows."
    return Findings(
        results={
            name: only[name],
            "decision": only[list(settings.decisions)].to_dict(),
            **sense.results,
        },
        sections=sections,
        decisions=made,
        policy_settings=kept,
        met=bool(only["verified"]),
        verdict=f"{verdict} {_ONE_DECISION}" if only["verified"] else verdict,
    )


def _evidence(task: Task, settings: CustomSettings) -> list[str]:
    """What the certificate speaks of."""
    plan, said = task.call_plan, []
    if plan.periods > 1:
        said.append(f"An instance has {plan.periods} periods, and fails if any of them does.")
    if len(plan.scenarios) > 1:
        said.append(f"Each decision was checked under all {len(plan.scenarios)} scenarios.")
    if task.held_out and (left_out := int(task.held_out.contains(earlier_rows(settings)).sum())):
        said.append(
            f"Learning left out {shown(left_out)} rows of task.labels, as they are held out."
        )
    return said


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
    if settings.history:
        text += f" Instances come from {settings.history.name}."
    elif settings.draw:
        text += f" Instances come from {settings.draw}."
    elif settings.instances:
        text += " Each value of an instance is drawn uniformly from its range, independently."
    groups: dict[str, list[Input]] = {}
    for item in settings.inputs.values():
        # Where there is one decision to make, each of its elements is a result.
        alone = item.role == "decision" and not settings.instances
        groups.setdefault(item.name if alone else item.vector or item.name, []).append(item)
    table = pd.DataFrame([_described(name, items) for name, items in groups.items()])
    if not settings.instances:
        table["Chosen"] = made.reindex(columns=list(groups)).iloc[0].to_numpy(dtype=float)
        table["Chosen"] = table["Chosen"].where(table["Role"].str.startswith("decision"))
    return Section("The problem", text, table=table)


def _described(name: str, items: list[Input]) -> dict[str, str]:
    """One input, or all elements of a vector."""
    item = items[0]
    role = item.role + ", integer" * item.integer + ", not simulated" * (not item.simulated)
    if item.envelope_from is not None:
        role += f", used from {_among([one.envelope_from or 0.0 for one in items])}"
    values = f"{_among([one.low for one in items])} to {_among([one.high for one in items])}"
    if item.sd is not None:
        means, spreads = [one.mean for one in items], [one.sd or 0.0 for one in items]
        values = f"normal, with mean {_among(means)} and sd {_among(spreads)}"
    size = f" ({len(items):,} elements)" * (len(items) > 1)
    return {"Input": name + size, "Role": role, "Values": values}


def _among(values: list[float]) -> str:
    """
    >>> _among([2.0, 2.0]), _among([1.5, 3.0, 2.0])
    ('2', '(1.5 … 3)')
    """
    least, most = shown(min(values), 6), shown(max(values), 6)
    return least if least == most else f"({least} … {most})"


def _points(task: Task, trained: Trained | Measured, made: pd.DataFrame) -> Section:
    rows = trained.train.sample(min(_POINTS_SHOWN, len(trained.train)), random_state=0)
    accepted, inputs = task.target.accepted(rows), task.ranges.names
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
