"""Stage: judge the finished policy on instances that nothing was tuned on."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from orchestrator.certificate import Certificate
from orchestrator.constraint import LearnedConstraint
from orchestrator.decisions import Tally, cost_gap_percent, reference_costs
from orchestrator.study.lab import StudyLab


@dataclass(frozen=True)
class Certified:
    certificate: Certificate
    decisions: pd.DataFrame
    cost_gap_percent: float | None
    ranges: dict[str, tuple[float, float]]
    """The extremes of each instance column."""
    impossible: int
    """Failed instances that have no acceptable decision at all, by the exact reference."""


def certify(lab: StudyLab, constraint: LearnedConstraint, margin: float, attempt: int) -> Certified:
    with lab.stage("certify") as stage:
        result = lab.keep(f"certify {attempt}", lambda: _attempt(lab, constraint, margin, attempt))
        found = result.certificate
        stage.run.log(asdict(found))
        stage.note = (
            f"{found.failures:,} of {found.instances:,} decisions failed, "
            f"bound {found.failure_rate_bound:.3%}"
        )
    return result


def _attempt(
    lab: StudyLab, constraint: LearnedConstraint, margin: float, attempt: int
) -> Certified:
    settings = lab.study.certify
    instances = lab.task.instances(settings.instances, lab.rng("certify", attempt))
    checked = lab.decide(constraint, margin, instances)
    reference = reference_costs(lab, lab.task, instances)
    tally = Tally.of(checked)
    impossible = 0 if reference is None else np.sum(np.isnan(reference) & ~checked["verified"])
    return Certified(
        certificate=Certificate.issue(
            settings, tally.instances, tally.unsolved, tally.violations, tally.unchecked, attempt
        ),
        decisions=checked if reference is None else checked.assign(reference_cost=reference),
        cost_gap_percent=cost_gap_percent(checked, reference),
        ranges={
            name: (float(instances[name].min()), float(instances[name].max()))
            for name in lab.task.instance_columns
        },
        impossible=int(impossible),
    )
