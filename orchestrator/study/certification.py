"""Stage: judge the finished policy on instances that nothing was tuned on."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import Certificate, failures_allowed, instances_of
from orchestrator.certifying.checks import Checked, Tally, check, cost_gap_percent, verdicts
from orchestrator.contract.problem import Constraint, decided
from orchestrator.deciding.batches import decide, reference_costs, stacked
from orchestrator.lab.lab import StudyLab
from orchestrator.learning.training import accepts_everything
from orchestrator.runtime.asking import first_points

_WAVE = 4  # trials that each worker checks between two looks at the count
_LOOKS = 16  # a wave grows to this part of the trials so far, which bounds the work done in vain


@dataclass(frozen=True)
class Certified:
    certificate: Certificate
    checked: Checked
    cost_gap_percent: float | None
    ranges: dict[str, tuple[float, float]]
    """The extremes of each instance column."""
    blame: str = ""
    """The task's own words on what leaves the infeasible instances without a decision."""
    unconstrained: bool = False
    """Whether the policy's learned constraint accepts everything."""


def certify(lab: StudyLab, constraint: Constraint | None, margin: float, attempt: int) -> Certified:
    lab.checkpoints.depend_on(lab.study.certify, lab.study.solve)
    with lab.stage("certify") as stage:
        result = lab.keep(f"certify {attempt}", lambda: _attempt(lab, constraint, margin, attempt))
        found = result.certificate
        stage.run.log(asdict(found))
        stage.note = (
            f"{found.failures:,} of {found.instances:,} decisions failed, "
            f"bound {found.failure_rate_bound:.3%}"
        )
    lab.certified = result.checked.rows
    return result


def _attempt(
    lab: StudyLab, constraint: Constraint | None, margin: float, attempt: int
) -> Certified:
    task, settings, rng = lab.task, lab.study.certify, lab.rng("certify", attempt)
    plan, count = task.call_plan, instances_of(settings, attempt)
    if plan.schedules:
        instances = stacked(task.draw_instances(count, rng))
    else:
        instances = task.unseen(count, attempt, rng)
    reference = reference_costs(lab, task, instances)
    made = decide(lab, task, constraint, margin, lab.study.solve, instances)
    proved = np.zeros(len(made), dtype=bool) if reference is None else np.isnan(reference)

    # The last attempt of a study without a budget runs on, for the sake of a tighter bound. So does
    # one with infeasible instances, which would end it before the others have had their turn.
    stops_early = lab.study.budget.simulations or attempt < settings.attempts
    allowed = failures_allowed(settings, attempt, int(plan.trials(instances)[-1]) + 1)
    if stops_early and allowed >= 0 and not (proved.any() or plan.schedules):
        checked = _until_lost(lab, constraint, made, allowed)
    else:
        checked = lab.ask(check(task, made, constraint))

    rows = checked.rows
    infeasible = rows[proved[: len(rows)] & ~rows["verified"].to_numpy(dtype=bool)]
    if reference is not None:
        reference = reference[: len(rows)]
        checked = replace(checked, rows=rows.assign(reference_cost=reference))
    counts = Tally.of(rows, task).counts
    return Certified(
        certificate=Certificate.issue(settings, *counts, attempt, len(infeasible)),
        checked=checked,
        cost_gap_percent=cost_gap_percent(rows, reference),
        ranges=_extremes(plan.numbered(instances), task.instance_columns),
        blame=task.blame(instances.loc[infeasible.index]) if len(infeasible) else "",
        unconstrained=accepts_everything(constraint),
    )


def _extremes(rows: pd.DataFrame, columns: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    return {name: (float(rows[name].min()), float(rows[name].max())) for name in columns}


def _until_lost(
    lab: StudyLab, constraint: Constraint | None, made: pd.DataFrame, allowed: int
) -> Checked:
    """The checked decisions, up to the first failure too many.

    Stopping cannot turn a miss into a pass, and the Clopper-Pearson bound of the trials so far
    stays valid: a run that gets further has had no more failures by then. The result does not
    depend on the size of a wave, which only decides how much is simulated in vain.
    """
    task, periods = lab.task, lab.task.call_plan.periods
    undecided = ~decided(made)[::periods]
    parts: list[Checked] = []
    done, left, wave = 0, allowed, _WAVE * lab.workers

    def trials(count: int) -> pd.DataFrame:
        return made.iloc[done * periods : (done + count) * periods]

    while done < len(undecided) and left >= 0:
        size = wave * max(1, (left + done // _LOOKS) // wave)
        size = _needed(undecided[done : done + size], left)
        # The next rows start as workers fall free, so that none waits for this wave's slowest.
        if lab.workers > 1:
            lab.ahead(first_points(check(task, trials(size + 2 * wave), constraint)))
        part = lab.ask(check(task, trials(size), constraint))
        failed = ~verdicts(part.rows, task.call_plan.trials(part.rows))["verified"].to_numpy()
        end = _needed(failed, left) * periods
        labels = part.labels[part.labels.index < end]
        parts.append(Checked(part.rows[:end], labels.set_axis(labels.index + done * periods)))
        done, left = done + size, left - int(failed.sum())
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    labels = [part.labels for part in parts if len(part.labels)]
    return Checked(rows, pd.concat(labels) if labels else rows[:0])


def _needed(failed: np.ndarray, allowed: int) -> int:
    """How many trials count: all up to the first failure too many."""
    return int((failed.cumsum() - failed <= allowed).sum())
