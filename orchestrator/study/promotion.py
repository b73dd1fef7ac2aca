"""Stage: a certified policy takes the alias ``champion`` if it is no costlier than its holder."""

import os
from pathlib import Path

import pandas as pd
from filelock import FileLock

from orchestrator import tracking
from orchestrator.certifying.checks import verdicts, verify
from orchestrator.contract.problem import decided
from orchestrator.contract.task import capabilities
from orchestrator.deciding.batches import decide
from orchestrator.errors import InputError, RunError
from orchestrator.lab.lab import StudyLab
from orchestrator.publishing.comparison import Comparison, Performance, compare, has_weaker_target
from orchestrator.publishing.policy import Policy
from orchestrator.report.evidence import Summary
from orchestrator.settings.files import dump_with_files, file_digest
from orchestrator.storage.home import digest

CHAMPION = "champion"


def promote(lab: StudyLab, summary: Summary, home: Path) -> None:
    """Needs the run to be in MLflow. The study's results stand whatever happens here."""
    # A schedule's `cost` need not be all that its task minimises, so it cannot rank policies.
    certified = summary.met and summary.certificate is not None and capabilities(lab.task).draws
    if not (lab.study.promote.enabled and certified and summary.run_id):
        return
    lab.progress.begin("promote")
    try:
        # The members of a sweep end together, and each must face the latest winner.
        with FileLock(home / "tracking" / f"promotion-{digest(summary.study)}.lock"):
            note = _challenge(lab, summary.run_id, Path(summary.output, "policy"), home)
    except (InputError, RunError, OSError) as error:
        lab.progress.warn(f"the policy was not considered for {CHAMPION}: {error}")
        note = "not done"
    lab.progress.end("promote", note)


def overrule(home: Path, name: str, version: int) -> Policy:
    """Give the alias to a version, if its policy can be loaded."""
    policy = Policy.load(tracking.fetch_policy(home, f"{name}/{version}"))
    tracking.set_alias(home, name, CHAMPION, version)
    tracking.tag_version(home, name, version, "promotion", f"made the {CHAMPION} by hand")
    return policy


def _challenge(lab: StudyLab, run_id: str, folder: Path, home: Path) -> str:
    name = lab.study.name
    version = tracking.version_of(home, name, run_id)
    if version is None:
        raise RunError("MLflow has not registered it")
    holder = tracking.aliased(home, name, CHAMPION)
    while True:
        comparison = Comparison(True, "the first to be certified")
        if holder is not None:
            comparison = _compare(lab, folder, tracking.fetch(home, f"{name}/{holder}"), holder)
        # A run with another home, or a person, may have moved the alias meanwhile.
        faced, holder = holder, tracking.aliased(home, name, CHAMPION)
        if faced == holder:
            break
    if comparison.promoted:
        # The home's own copy outlasts any clearing out of the store.
        tracking.fetch_policy(home, f"{name}/{version}")
        tracking.set_alias(home, name, CHAMPION, version)
    outcome = "is now" if comparison.promoted else "does not become"
    note = f"version {version} {outcome} the {CHAMPION}: {comparison.reason}"
    tracking.tag_version(home, name, version, "promotion", note)
    return note


def _compare(lab: StudyLab, new_folder: Path, held: tracking.Fetched, holder: int) -> Comparison:
    if _content(new_folder) == _content(held.folder):
        return Comparison(True, f"it is the same policy as version {holder}")
    new, old = Policy.load(new_folder), Policy.load(held.folder)
    # A champion that has failed its audit may owe its low cost to its failures.
    replaceable = held.refuted and _can_stand_in(new, old)
    if difference := _incomparable(new, old):
        if replaceable:
            return Comparison(
                True, f"version {holder} has failed its audit, and the task has changed"
            )
        return Comparison(False, f"version {holder} {difference}; `orchestrator promote` overrules")
    instances = lab.task.instances(lab.study.promote.instances, lab.rng("promote", holder))
    simulated = lab.study.simulates_promotion
    ours, theirs = (_performance(lab, policy, instances, simulated) for policy in (new, old))
    claim = old.certificate or lab.study.certify
    if theirs.refutes(claim.max_failure_rate):
        lab.progress.warn(
            f"version {holder} fails on {theirs.failed.sum():,} of {len(theirs.costs):,} fresh "
            "instances, so its certificate no longer holds for this "
            + ("simulator" if simulated else "study")
        )
        if replaceable and not ours.refutes(lab.study.certify.max_failure_rate):
            return Comparison(True, f"version {holder} has failed its audit, and fails here too")
    return compare(ours, theirs, f"version {holder}", simulated)


def _can_stand_in(new: Policy, old: Policy) -> bool:
    same_tables = set(new.instance_columns) == set(old.instance_columns)
    return same_tables and not has_weaker_target(new.certificate, old.certificate)


def _content(folder: Path) -> dict[Path, str]:
    return {p.relative_to(folder): file_digest(p) for p in folder.rglob("*") if p.is_file()}


def _incomparable(new: Policy, old: Policy) -> str | None:
    """Looser limits or a weaker target would win on cost alone. The files' content may differ."""
    ours, theirs = (dump_with_files(policy.settings, os.path.basename) for policy in (new, old))
    if changed := sorted(key for key in ours | theirs if ours.get(key) != theirs.get(key)):
        return f"has another task.{changed[0]}, so their costs do not compare"
    if has_weaker_target(new.certificate, old.certificate):
        return "is certified to a stricter target"
    return None


def _performance(
    lab: StudyLab, policy: Policy, instances: pd.DataFrame, simulated: bool
) -> Performance:
    """Each policy decides as it would in use, and only this study's simulator judges."""
    made = decide(lab, policy.task, policy.constraint, policy.margin, policy.solve, instances)
    rows = (
        lab.ask(verify(lab.task, made, policy.constraint))
        if simulated
        else made.assign(verified=decided(made))
    )
    each = verdicts(rows, lab.task.call_plan.trials(rows))
    return Performance(
        each["cost"].where(each["verified"]).to_numpy(dtype=float), policy.certificate
    )
