"""Stage: judge the finished policy on instances that nothing was tuned on."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import Certificate, failures_allowed
from orchestrator.certifying.checks import Tally, cost_gap_percent, verify
from orchestrator.deciding.batches import decide, reference_costs
from orchestrator.study.lab import StudyLab
from orchestrator.task import Constraint, decided

_WAVE = 4  # decisions that each worker checks between two looks at the count


@dataclass(frozen=True)
class Certified:
    certificate: Certificate
    decisions: pd.DataFrame
    cost_gap_percent: float | None
    ranges: dict[str, tuple[float, float]]
    """The extremes of each instance column."""
    impossible: int
    """Failed instances that have no acceptable decision at all, by the exact reference."""


def certify(lab: StudyLab, constraint: Constraint, margin: float, attempt: int) -> Certified:
    with lab.stage("certify") as stage:
        result = lab.keep(f"certify {attempt}", lambda: _attempt(lab, constraint, margin, attempt))
        found = result.certificate
        stage.run.log(asdict(found))
        stage.note = (
            f"{found.failures:,} of {found.instances:,} decisions failed, "
            f"bound {found.failure_rate_bound:.3%}"
        )
    return result


def _attempt(lab: StudyLab, constraint: Constraint, margin: float, attempt: int) -> Certified:
    settings = lab.study.certify
    instances = lab.task.instances(settings.instances, lab.rng("certify", attempt))
    # The last attempt of a study without a budget runs on, for the sake of a tighter bound.
    thrifty = lab.study.budget.simulations or attempt < settings.attempts
    if thrifty and (allowed := failures_allowed(settings)) >= 0:
        made = decide(lab, lab.task, constraint, margin, lab.study.solve, instances)
        checked = _until_lost(lab, made, allowed)
    else:
        checked = lab.decide(constraint, margin, instances)
    drawn, instances = instances, instances.head(len(checked))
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
            name: (float(drawn[name].min()), float(drawn[name].max()))
            for name in lab.task.instance_columns
        },
        impossible=int(impossible),
    )


def _until_lost(lab: StudyLab, made: pd.DataFrame, allowed: int) -> pd.DataFrame:
    """The checked decisions, up to the first failure too many.

    Stopping cannot turn a miss into a pass, and the Clopper-Pearson bound of the rows so far stays
    valid: a run that gets further has had no more failures by then. The result does not depend on
    the size of a wave, which only decides how much is simulated in vain.
    """
    parts: list[pd.DataFrame] = []
    done, left, wave = 0, allowed, _WAVE * lab.workers
    while done < len(made) and left >= 0:
        rows = made.iloc[done : done + wave * max(1, (left + done // 16) // wave)]
        rows = rows[(~decided(rows)).cumsum() - ~decided(rows) <= left]
        checked = lab.ask(verify(lab.task, rows))
        failed = ~checked["verified"].to_numpy(dtype=bool)
        parts.append(checked[failed.cumsum() - failed <= left])
        done, left = done + len(rows), left - int(failed.sum())
    return pd.concat(parts, ignore_index=True)
