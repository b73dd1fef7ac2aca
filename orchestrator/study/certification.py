"""Stage: judge the finished policy on instances that nothing was tuned on."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import (
    Certificate,
    attempt_confidence,
    failure_rate_bound,
    failures_allowed,
    instances_needed,
    instances_of,
)
from orchestrator.certifying.checks import Checked, Tally, cost_gap_percent
from orchestrator.contract.calls import PERIOD
from orchestrator.contract.problem import Constraint
from orchestrator.contract.task import Task
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.batches import decide, reference_costs
from orchestrator.lab.lab import StudyLab
from orchestrator.learning.training import accepts_everything
from orchestrator.sections import CertifySettings, SolveSettings
from orchestrator.study.trials import Trials, failed, kinds

# Draws that show the range of a column for which the task states none, and their numbers in all.
_SURVEYED, _SURVEYED_CELLS, _SURVEYED_SCHEDULES = 100_000, 4_000_000, 2000


@dataclass(frozen=True)
class Certified:
    certificate: Certificate
    checked: Checked
    cost_gap_percent: float | None
    distinct: int
    """How many of the instances differ."""
    by_day: tuple[int, float] | None = None
    """Of a history with dates: the days that were drawn, and the bound from one trial of each."""
    blame: str = ""
    """The task's own words on what leaves the infeasible instances without a decision."""
    unconstrained: bool = False
    """Whether the policy's learned constraint accepts everything."""


def certify(lab: StudyLab, constraint: Constraint | None, margin: float, attempt: int) -> Certified:
    trials, study = Trials.of(lab, "certify"), lab.study
    lab.checkpoints.depend_on(trials.key)
    # The last attempt of a study without a budget runs on, for the sake of a tighter bound.
    stops_early = bool(study.budget.simulations) or attempt < study.certify.attempts
    with lab.stage("certify") as stage:
        result = lab.keep(
            f"certify {attempt}",
            lambda: judge(
                trials, constraint, margin, study.solve, study.certify, attempt, stops_early
            ),
        )
        found = result.certificate
        stage.run.log({key: value for key, value in asdict(found).items() if key != "held_out"})
        stage.note = (
            f"{found.failures:,} of {found.instances:,} decisions failed, "
            f"bound {found.failure_rate_bound:.3%}"
        )
    lab.certified = result.checked.rows
    return result


def can_attempt(task: Task, settings: CertifySettings, attempt: int) -> bool:
    """Whether this attempt is allowed, and a history has enough instances left for it."""
    needed = _used(settings, attempt) + instances_needed(settings, attempt)
    return attempt <= settings.attempts and (not task.held_out or needed <= task.held_out.count)


def _used(settings: CertifySettings, attempt: int) -> int:
    return sum(instances_of(settings, earlier) for earlier in range(1, attempt))


def judge(
    trials: Trials,
    constraint: Constraint | None,
    margin: float,
    solve: SolveSettings,
    settings: CertifySettings,
    attempt: int,
    stops_early: bool,
) -> Certified:
    """One attempt at a certificate."""
    bench, task = trials.bench, trials.bench.task
    drawn = trials.instances(instances_of(settings, attempt), attempt, _used(settings, attempt))
    instances, plan = drawn.reset_index(drop=True), task.call_plan
    reference = reference_costs(bench, task, instances)
    made = decide(bench, task, constraint, margin, solve, instances)
    proved = np.zeros(len(made), dtype=bool) if reference is None else np.isnan(reference)

    # Infeasible instances would end an attempt before the others have had their turn.
    allowed = failures_allowed(settings, attempt, int(plan.trials(instances)[-1]) + 1)
    stops = stops_early and allowed >= 0 and not (proved.any() or plan.schedules)
    checked = trials.check(made, constraint, attempt, allowed if stops else None)

    rows = checked.rows
    infeasible = rows[proved[: len(rows)] & ~rows["verified"].to_numpy(dtype=bool)]
    if reference is not None:
        reference = reference[: len(rows)]
        checked = replace(checked, rows=rows.assign(reference_cost=reference))
    tally, by_day = Tally.of(rows, task), None
    certificate = Certificate.issue(settings, *tally.counts, attempt, len(infeasible))
    if held := task.held_out:
        certificate = replace(certificate, held_out=held.span)
        if held.days is not None:
            days = held.days[drawn.index[: len(rows) : plan.periods]]
            lost = failed(rows, task)[np.unique(days, return_index=True)[1]]
            confidence = attempt_confidence(settings, attempt)
            by_day = len(lost), failure_rate_bound(int(lost.sum()), len(lost), confidence)
    return Certified(
        certificate=certificate,
        checked=checked,
        cost_gap_percent=cost_gap_percent(rows, reference),
        distinct=len(np.unique(kinds(plan.numbered(instances), task)[: tally.instances])),
        by_day=by_day,
        blame=task.blame(instances.loc[infeasible.index]) if len(infeasible) else "",
        unconstrained=accepts_everything(constraint),
    )


def certified_ranges(task: Task) -> dict[str, tuple[float, float]]:
    """The study's own range of each instance column, or else the extremes of very many draws."""
    ranges, plan, rng = dict(task.instance_ranges), task.call_plan, derive_rng(0, "ranges")
    columns = [name for name in task.instance_columns if name != PERIOD or plan.periods == 1]
    if unstated := [name for name in columns if name not in ranges]:
        if plan.schedules:
            drawn = pd.concat(task.draw_instances(_SURVEYED_SCHEDULES, rng))
        else:
            count = min(_SURVEYED, _SURVEYED_CELLS // len(columns)) // plan.periods
            drawn = task.instances(count, rng)
        ranges |= {name: (float(drawn[name].min()), float(drawn[name].max())) for name in unstated}
    return {name: ranges[name] for name in columns}
