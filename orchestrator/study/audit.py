"""Whether a policy in use still keeps to its certificate, on recent instances."""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from orchestrator import tracking
from orchestrator.certifying.certificate import failure_rate_bound, instances_needed
from orchestrator.certifying.checks import Tally
from orchestrator.contract.task import Task
from orchestrator.data.features import MESSAGE
from orchestrator.data.tables import read_table
from orchestrator.deciding.batches import decide, stacked
from orchestrator.errors import InputError, RunError
from orchestrator.instances.chronology import chronology
from orchestrator.lab.bench import Bench
from orchestrator.publishing.policy import Policy
from orchestrator.publishing.standing import (
    AUDIT_FILE,
    LastAudit,
    audit_file,
    latest,
    policy_digest,
)
from orchestrator.report.numbers import bound_percent, percent, shown
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Progress
from orchestrator.sections import CertifySettings, DataSettings, EngineSettings, Study
from orchestrator.storage.home import open_home
from orchestrator.study.policies import find_policy, registration
from orchestrator.study.trials import Clusters, Trials, failed, kinds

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
    failure_rate_bound: float
    """That these instances support by themselves."""
    certifies: bool
    """Whether that meets the certificate's target."""
    simulations: int
    out_of_range: int
    drift: Sequence[Drift]
    version: int | None = None
    run_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"format": AUDIT_FORMAT, **asdict(self)}


@dataclass(frozen=True)
class Tried:
    """The file of an audit's instances, how many rows it has, and their checked decisions."""

    file: Path
    rows: int
    checked: pd.DataFrame


def audit(
    where: str,
    instances: Path,
    home: Path,
    engine: EngineSettings,
    progress: Progress,
    schedule: str | None = None,
) -> Audit:
    """Decide and simulate a table's instances, and record the outcome with the policy."""
    policy, fetched = find_policy(where, home)
    if policy.certificate is None:
        raise InputError(f"{where} has no certificate, so there is nothing to test it against")
    columns = [*policy.instance_columns, *policy.task.call_plan.unknowns]
    table = read_table(instances, columns)
    progress.begin("audit")
    frame, days = _in_trials(policy.task, table, columns, str(instances), progress)
    try:
        checked, simulations = _checked(policy, frame, engine, progress)
        found = judged(policy, frame, checked, days, simulations)
    except InputError as error:
        raise InputError(f"{instances}: {error}") from error
    progress.end("audit", "")
    tags = {"instances": str(instances), **({"schedule": schedule} if schedule else {})}
    tried = Tried(instances, len(table), checked)
    return record(
        found, policy, tried, lambda: fetched or registration(where, home), home, progress, tags
    )


def record(
    found: Audit,
    policy: Policy,
    tried: Tried,
    registered: Callable[[], tracking.Fetched | None],
    home: Path,
    progress: Progress,
    tags: Mapping[str, str],
) -> Audit:
    """In the home, in the policy's folder and in MLflow, since it may be loaded from each.

    A pass that shows less than a certificate would is only logged, and clears no failed audit.
    """
    assert policy.folder is not None
    fetched, trouble = None, "the audit is not logged, as MLflow has no version of this policy"
    try:
        fetched = registered()
    except RunError as error:
        trouble = f"the audit is not logged in MLflow: {error}"
    before = latest(policy.audit, LastAudit.read(policy.folder / AUDIT_FILE))
    if (before and not before.passed) or (fetched and fetched.refuted):
        found = _after_a_failure(found, policy)
    last, digest = LastAudit(found.passed, found.verdict, time.time()), policy_digest(policy.folder)
    if settles := found.certifies or not found.passed:
        last.write(audit_file(open_home(home), digest))
        with suppress(OSError):  # the folder may be read-only, and the home has the audit
            last.write(policy.folder / AUDIT_FILE)
    if fetched is None or fetched.version is None:
        progress.warn(trouble)
        return found
    rows, task = tried.checked, policy.task
    run = tracking.AuditRun(
        policy.study,
        fetched.version,
        digest,
        last,
        settles,
        certified=not replace(policy, audit=last).objection,
        figures={k: float(v) for k, v in asdict(found).items() if isinstance(v, int | float)},
        tags=tags,
        table=tried.file,
        rows=tried.rows,
        failed=rows[failed(rows, task)[task.call_plan.trials(rows)]],
    )
    try:
        return replace(found, version=run.version, run_id=tracking.log_audit(home, run))
    except RunError as error:
        progress.warn(f"the audit is not wholly logged in MLflow: {error}")
        return found


def _after_a_failure(found: Audit, policy: Policy) -> Audit:
    if found.certifies or not found.passed:
        return found
    claim = policy.certificate
    assert claim is not None
    target = CertifySettings(max_failure_rate=claim.max_failure_rate, confidence=claim.confidence)
    verdict = (
        f"Audit inconclusive: {found.verdict.partition(': ')[2]} The policy has failed an earlier "
        "audit, which only one that shows its target of "
        f"{percent(100 * claim.max_failure_rate, 6)} can clear. That takes at least "
        f"{shown(instances_needed(target))} independent instances."
    )
    return replace(found, passed=False, verdict=verdict)


def _in_trials(
    task: Task, table: pd.DataFrame, columns: list[str], source: str, progress: Progress
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The instances, read as a history is, and the day of each if the table gives it."""
    plan = task.call_plan
    order = None if plan.schedules else chronology(table, columns, plan.periods, source)
    try:
        if order is None:
            return stacked(task.split_instances(table)), None
        table = table.iloc[order.rows].reset_index(drop=True)
        plan.require_whole_trials(table if order.local is None else table[columns])
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    for note in order.notes:
        progress.warn(f"{source}: {note}")
    if order.local is None:
        return table[columns], None
    return table[columns], pd.factorize(order.local[:: plan.periods].dt.normalize())[0]


def _checked(
    policy: Policy, frame: pd.DataFrame, settings: EngineSettings, progress: Progress
) -> tuple[pd.DataFrame, int]:
    """With the number of simulations. As in certification, no decision is corrected."""
    task, any_errors = policy.judge, DataSettings(max_error_rate=1)
    study = Study(name=policy.study, task=policy.settings, data=any_errors)
    # Not the home's cache: today's answers are the question.
    with open_engine(settings) as engine, tempfile.TemporaryDirectory() as scratch:
        bench = Bench(study, task, Path(scratch), engine, progress)
        made = decide(engine, policy.task, policy.constraint, policy.margin, policy.solve, frame)
        checked = Trials(bench, "audit").check(made, policy.constraint, "audit").rows
    if 0 < bench.counts.new == bench.counts.failed:
        messages = checked.filter([MESSAGE]).stack().dropna()
        raise RunError(": ".join(["the simulator failed on every decision", *messages[-1:]]))
    return checked, bench.counts.new


def judged(
    policy: Policy,
    frame: pd.DataFrame,
    checked: pd.DataFrame,
    days: np.ndarray | None = None,
    simulations: int = 0,
) -> Audit:
    """A one-sided binomial test of the certified bound, at the certificate's confidence."""
    assert policy.certificate is not None
    task, claim = policy.task, policy.certificate
    tally, lost = Tally.of(checked, task), failed(checked, task)
    clusters = Clusters(lost, np.arange(len(lost)) if days is None else days, kinds(frame, task))
    bound, failures, count = claim.failure_rate_bound, tally.failures, tally.instances
    # The binomial tail, in the form that takes counts which are not whole.
    tail = failures / clusters.clump, (count - failures) / clusters.clump + 1
    chance = float(betainc(*tail, bound)) if failures else 1.0
    passed = chance >= 1 - claim.confidence
    verdict = (
        f"Audit {'passed' if passed else 'failed'}: {shown(failures)} of {shown(count)} instances "
        f"failed, which {'does not contradict' if passed else 'contradicts'} the certificate's "
        f"bound of {bound_percent(bound)} at {percent(100 * claim.confidence, 6)} confidence."
    )
    if clusters.clump > 1:
        verdict += f" Up to {shown(clusters.clump)} failed on one day, so that many count as one."
    worth = clusters.independent
    alone = failure_rate_bound(failures / count * worth, worth, claim.confidence)
    if passed:
        if worth < count:
            verdict += f" Being copies or of the same days, they are worth {shown(worth)} at most."
        verdict += (
            f" If those are independent, they bound the failure rate at {bound_percent(alone)}."
        )
    outside, drift = _drift(policy, frame)
    if drift:
        names = ", ".join(one.column for one in drift[:_COLUMNS_NAMED])
        more = len(drift) - _COLUMNS_NAMED
        verdict += f" Outside the certified range: {shown(outside)}, in {names}"
        verdict += f" and {more} more." if more > 0 else "."
    if task.call_plan.envelopes:
        verdict += " Each check of the envelopes was a search for their worst use, and no proof."
    return Audit(
        study=policy.study,
        passed=passed,
        verdict=verdict,
        failures=failures,
        certified_bound=bound,
        chance=chance,
        failure_rate_bound=alone,
        certifies=passed and alone <= claim.max_failure_rate,
        simulations=simulations,
        out_of_range=outside,
        drift=drift,
        **asdict(tally),
    )


def _drift(policy: Policy, frame: pd.DataFrame) -> tuple[int, list[Drift]]:
    """How many instances lie outside the range, and in which columns, the most frequent first."""
    outside = policy.outside(frame).groupby(policy.task.call_plan.trials(frame)).any()
    drift = [
        Drift(
            str(name),
            int(left.sum()),
            policy.certified_ranges[str(name)],
            (float(frame[name].min()), float(frame[name].max())),
        )
        for name, left in outside.items()
        if left.any()
    ]
    return int(outside.any(axis=1).sum()), sorted(drift, key=lambda one: -one.instances)
