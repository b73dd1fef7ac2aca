"""A nomogram of a published policy, over any two of its inputs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.calls import PERIOD
from orchestrator.contract.problem import decided
from orchestrator.contract.task import simulator_of
from orchestrator.data.features import OUTCOME, answered, elements
from orchestrator.data.tables import read_table
from orchestrator.errors import InputError, suggestion
from orchestrator.publishing.limits import Limits
from orchestrator.publishing.policy import Policy
from orchestrator.publishing.vectors import by_element
from orchestrator.report.figures import save
from orchestrator.report.nomogram import Slice, nomogram
from orchestrator.surrogates.pieces import LearnedLimits

_OUTCOMES = ("ok", "error", "timeout")
_CERTIFICATION = "decisions.parquet"  # beside the policy, in an output folder


def draw_nomogram(
    policy: Policy,
    names: tuple[str, str],
    fixed: Mapping[str, Any],
    points: Path | None,
    out: Path,
    uncertified: bool,
) -> str:
    """Returns where the other inputs are fixed, in words.

    An instance's value that is not ``fixed`` lies amid its range, and a decision is the policy's.
    """
    limits, plan = policy.limits(uncertified=uncertified), policy.task.call_plan
    constraint, inputs = limits.constraint, limits.inputs
    if not isinstance(constraint, LearnedLimits) and constraint.target.regression:
        raise InputError(f"the policy of {policy.study} predicts a number, so it has no region")
    fixed = by_element(plan.inputs, fixed)
    _require_known(limits, names, fixed)
    ranges = {**limits.ranges, **policy.ranges, **policy.certified_ranges}
    values = {name: sum(ends) / 2 for name, ends in ranges.items()}
    whole = limits.integers | {item.name for item in plan.inputs if item.integer}
    values |= {name: math.floor(values[name]) for name in whole & set(values)} | fixed
    instances = pd.DataFrame(values, index=range(plan.periods), dtype=float)
    made, given = instances[:0], set(policy.instance_columns)
    if set(inputs.names) - given and given - {PERIOD} <= set(values) and not plan.schedules:
        instances[PERIOD] = instances.get(PERIOD, 0) if plan.periods == 1 else instances.index
        made = policy.decide(instances[list(policy.instance_columns)], uncertified=True)
        made = made[decided(made)]
    if len(made):
        values |= made.iloc[0].filter(inputs.names).to_dict() | fixed
    across, up = map(inputs.names.index, names)
    cut = Slice(inputs, inputs.scaled(pd.DataFrame([values]))[0], (across, up))
    is_decision = bool(len(made)) and set(fixed) <= given
    figure = nomogram(
        constraint, limits.margin, cut, _simulated(policy, limits, points), is_decision
    )
    caption = cut.fixed([*fixed, *given])
    save(figure, out, f"{policy.study}, at {caption}" if caption else policy.study)
    return caption


def _require_known(limits: Limits, names: tuple[str, str], fixed: Mapping[str, Any]) -> None:
    known = list(limits.ranges)
    for name in names:
        if name not in known:
            hint = suggestion(name, known, "Its inputs are")
            raise InputError(f"the policy's limits do not read {name!r}. {hint}")
        if limits.ranges[name][0] == limits.ranges[name][1]:
            raise InputError(f"{name} has only the value {limits.ranges[name][0]:g}")
    if names[0] == names[1]:
        raise InputError(f"both axes are {names[0]}: choose two inputs")
    known = list(dict.fromkeys([*known, *limits.task.instance_columns]))
    for name, value in fixed.items():
        if name not in known:
            raise InputError(f"cannot fix {name!r}. {suggestion(name, known, 'The inputs are')}")
        if np.ndim(value) or not math.isfinite(value):
            raise InputError(f"cannot fix {name} at {value}: it takes one finite number")
        limits.require_possible(name, value)


def _simulated(policy: Policy, limits: Limits, path: Path | None) -> pd.DataFrame:
    """The inputs and ``verified``, from a table of labels or else from the certification."""
    names = list(limits.ranges)
    rows = pd.DataFrame(columns=[*names, "verified"], dtype=float)
    if path:
        labels = read_table(path, names)
        for name in (OUTCOME, *simulator_of(policy.task).outputs):
            if not elements(labels.columns, name):
                raise InputError(f"{path} lacks {name}: give a table that `label` wrote")
        for row, value in labels[OUTCOME][~labels[OUTCOME].isin(_OUTCOMES)].items():
            raise InputError(f"{path}, row {row + 1}: {OUTCOME} is {value!r}, not ok or a failure")
        rows = labels.assign(verified=policy.task.target.accepted(labels))
    elif policy.folder and (beside := policy.folder.parent / _CERTIFICATION).exists():
        found = pd.read_parquet(beside)
        rows = found if {*rows, OUTCOME} <= set(found) else rows
    return rows.loc[answered(rows), [*names, "verified"]].dropna()
