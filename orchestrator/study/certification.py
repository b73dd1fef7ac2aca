"""Stage: judge the finished policy on instances that nothing was tuned on."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import Certificate, failures_allowed
from orchestrator.certifying.checks import Tally, cost_gap_percent, verify
from orchestrator.data.periods import unfolded
from orchestrator.data.scenarios import periods_of
from orchestrator.deciding.batches import decide, reference_costs
from orchestrator.learning.training import accepts_everything
from orchestrator.runtime.asking import first_points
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
    blame: str = ""
    """The task's own words on what leaves the infeasible instances without a decision."""
    unconstrained: bool = False
    """Whether the policy's learned constraint accepts everything."""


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
    rng, periods = lab.rng("certify", attempt), periods_of(lab.task)
    if hasattr(lab.task, "unseen"):  # it may have fewer than are asked for
        instances = lab.task.unseen(settings.instances, attempt, rng)
        settings = settings.model_copy(update={"instances": len(instances)})
    else:
        instances = lab.task.instances(settings.instances, rng)
    reference = reference_costs(lab, lab.task, instances)
    proved = np.zeros(len(instances), dtype=bool) if reference is None else np.isnan(reference)
    # The last attempt of a study without a budget runs on, for the sake of a tighter bound. So does
    # one with infeasible instances, which would end it before the others have had their turn.
    thrifty = lab.study.budget.simulations or attempt < settings.attempts
    if thrifty and not proved.any() and (allowed := failures_allowed(settings)) >= 0:
        made = decide(lab, lab.task, constraint, margin, lab.study.solve, instances)
        checked = _until_lost(lab, made, allowed)
    else:
        checked = lab.decide(constraint, margin, instances)
    drawn, instances = unfolded(instances, periods), instances.head(len(checked))
    reference = None if reference is None else reference[: len(checked)]
    infeasible = instances[proved[: len(checked)] & ~checked["verified"].to_numpy(dtype=bool)]
    tally, blame = Tally.of(checked), getattr(lab.task, "blame", None)
    counts = (tally.instances, tally.unsolved, tally.violations, tally.unchecked)
    return Certified(
        certificate=Certificate.issue(settings, *counts, attempt, len(infeasible)),
        decisions=unfolded(checked, periods)
        if reference is None
        else checked.assign(reference_cost=reference),
        cost_gap_percent=cost_gap_percent(checked, reference),
        ranges={
            name: (float(drawn[name].min()), float(drawn[name].max()))
            for name in lab.task.instance_columns
        },
        blame=blame(infeasible) if blame and len(infeasible) else "",
        unconstrained=accepts_everything(constraint),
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
        # The next rows start as workers fall free, so that none waits for this wave's slowest.
        if lab.workers > 1:
            lab.ahead(first_points(verify(lab.task, made.iloc[done : done + len(rows) + 2 * wave])))
        checked = lab.ask(verify(lab.task, rows))
        failed = ~checked["verified"].to_numpy(dtype=bool)
        parts.append(checked[failed.cumsum() - failed <= left])
        done, left = done + len(rows), left - int(failed.sum())
    return pd.concat(parts, ignore_index=True)
