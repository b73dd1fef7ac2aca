"""Whether a policy in use still keeps to its certificate, on recent instances."""

import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from orchestrator import tracking
from orchestrator.certifying.certificate import failure_rate_bound
from orchestrator.certifying.checks import Tally, verify
from orchestrator.contract.task import Task, simulator_of
from orchestrator.data.features import MESSAGE
from orchestrator.data.tables import read_table
from orchestrator.deciding.batches import decide, stacked
from orchestrator.errors import InputError, RunError
from orchestrator.labelling.labeller import Labeller
from orchestrator.publishing.policy import Policy
from orchestrator.report.numbers import bound_percent, percent, shown
from orchestrator.runtime.asking import answer
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Progress
from orchestrator.sections import DataSettings, EngineSettings, Study
from orchestrator.study.policies import find_policy, registration

AUDIT_FORMAT = 1

_COLUMNS_NAMED = 3


@dataclass(frozen=True)
class Drift:
    """A column that has left the range on which the policy was certified."""

    column: str
    instances: int
    certified: tuple[float, float]
    seen: tuple[float, float]


@dataclass(frozen=True)
class Audit:
    study: str
    passed: bool
    verdict: str
    instances: int
    failures: int
    unsolved: int
    violations: int
    unchecked: int
    mean_cost: float | None
    certified_bound: float
    chance: float
    """Of at least so many failures, if their rate were that bound."""
    out_of_range: int
    drift: Sequence[Drift]
    version: int | None = None
    run_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"format": AUDIT_FORMAT, **asdict(self)}


def audit(
    where: str,
    instances: Path,
    home: Path,
    engine: EngineSettings,
    progress: Progress,
    schedule: str | None = None,
) -> Audit:
    """Decide and simulate a table's instances, and tell MLflow the outcome if it has the policy."""
    policy, fetched = find_policy(where, home)
    if policy.certificate is None:
        raise InputError(f"{where} has no certificate, so there is nothing to test it against")
    frame = read_table(
        instances, [*policy.instance_columns, *policy.task.call_plan.unknowns]
    ).reset_index(drop=True)
    progress.begin("audit")
    try:
        frame = _in_trials(policy.task, frame)
        found = _judged(policy, frame, _checked(policy, frame, engine, progress))
    except InputError as error:
        raise InputError(f"{instances}: {error}") from error
    progress.end("audit", "")
    try:
        fetched = fetched or registration(where, home)
        if fetched is None or fetched.version is None:
            progress.warn("the audit is not logged, as MLflow has no version of this policy")
            return found
        figures = {k: float(v) for k, v in asdict(found).items() if isinstance(v, int | float)}
        tags = {"instances": str(instances), **({"schedule": schedule} if schedule else {})}
        run_id = tracking.log_audit(
            home, policy.study, fetched.version, found.passed, found.verdict, figures, tags
        )
    except RunError as error:
        progress.warn(f"the audit is not logged: {error}")
        return found
    return replace(found, version=fetched.version, run_id=run_id)


def _in_trials(task: Task, frame: pd.DataFrame) -> pd.DataFrame:
    if not len(frame):
        raise InputError("the table of instances has no rows")
    if task.call_plan.schedules:
        return stacked(task.split_instances(frame))
    task.call_plan.require_whole_trials(frame)
    return frame[[*task.instance_columns, *task.call_plan.unknowns]]


def _checked(
    policy: Policy, frame: pd.DataFrame, settings: EngineSettings, progress: Progress
) -> pd.DataFrame:
    """As in certification: no decision is corrected."""
    task, any_errors = policy.task, DataSettings(max_error_rate=1)
    study = Study(name=policy.study, task=policy.settings, data=any_errors)
    # Not the home's cache: what the simulator says today is the question.
    with open_engine(settings) as engine, tempfile.TemporaryDirectory() as scratch:
        labeller = Labeller(study, simulator_of(task), engine, Path(scratch), progress)
        made = decide(engine, task, policy.constraint, policy.margin, policy.solve, frame)
        checked = answer(verify(task, made, policy.constraint), labeller.label)
    if 0 < labeller.counts.new == labeller.counts.failed:
        messages = checked.filter([MESSAGE]).stack().dropna()
        raise RunError(": ".join(["the simulator failed on every decision", *messages[-1:]]))
    return checked


def _judged(policy: Policy, frame: pd.DataFrame, checked: pd.DataFrame) -> Audit:
    """A one-sided binomial test of the certified bound, at the certificate's confidence."""
    assert policy.certificate is not None
    tally, claim = Tally.of(checked, policy.task), policy.certificate
    bound, failures = claim.failure_rate_bound, tally.failures
    chance = float(bdtrc(failures - 1, tally.instances, bound)) if failures else 1.0
    passed = chance >= 1 - claim.confidence
    verdict = (
        f"Audit {'passed' if passed else 'failed'}: {shown(failures)} of {shown(tally.instances)} "
        f"instances failed, which {'agrees with' if passed else 'contradicts'} the certificate's "
        f"bound of {bound_percent(bound)} at {percent(100 * claim.confidence, 6)} confidence."
    )
    if passed:
        alone = failure_rate_bound(failures, tally.instances, claim.confidence)
        verdict += f" By themselves they bound the failure rate at {bound_percent(alone)}."
    outside, drift = _drift(policy, frame)
    if drift:
        names = ", ".join(one.column for one in drift[:_COLUMNS_NAMED])
        more = len(drift) - _COLUMNS_NAMED
        verdict += f" Outside the certified range: {shown(outside)}, in {names}"
        verdict += f" and {more} more." if more > 0 else "."
    return Audit(
        study=policy.study,
        passed=passed,
        verdict=verdict,
        failures=failures,
        certified_bound=bound,
        chance=chance,
        out_of_range=outside,
        drift=drift,
        **asdict(tally),
    )


def _drift(policy: Policy, frame: pd.DataFrame) -> tuple[int, list[Drift]]:
    """How many instances lie outside the range, and in which columns, the most frequent first."""
    trials, drift = policy.task.call_plan.trials(frame), []
    outside = np.zeros(trials[-1] + 1, dtype=bool)
    for name, ends in policy.ranges.items():
        inside = replace(policy, ranges={name: ends})._in_range(frame)
        if (left := np.bincount(trials, ~inside) > 0).any():
            seen = float(frame[name].min()), float(frame[name].max())
            drift.append(Drift(name, int(left.sum()), ends, seen))
            outside |= left
    return int(outside.sum()), sorted(drift, key=lambda one: -one.instances)
