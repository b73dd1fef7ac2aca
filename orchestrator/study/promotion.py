"""Stage: a certified policy takes the alias ``champion`` if it is no costlier than its holder."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from filelock import FileLock

from orchestrator import decisions, tracking
from orchestrator.certificate import failure_rate_bound
from orchestrator.errors import InputError, RunError
from orchestrator.evidence import Summary
from orchestrator.home import digest
from orchestrator.input_files import dump_with_files, file_digest
from orchestrator.policy import Policy
from orchestrator.study.lab import StudyLab

CHAMPION = "champion"

_ROUNDING = 1e-9  # as a share of the cost
_DOUBT = 0.001  # the upper bound at this confidence, for one failure fewer, is a lower bound


@dataclass(frozen=True)
class _Ruling:
    promoted: bool
    reason: str


def promote(lab: StudyLab, summary: Summary, home: Path) -> None:
    """Needs the run to be in MLflow. The study's results stand whatever happens here."""
    certified = summary.met and summary.certificate is not None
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
        ruling = _Ruling(True, "the first to be certified")
        if holder is not None:
            ruling = _rule(lab, folder, tracking.fetch_policy(home, f"{name}/{holder}"), holder)
        # A run with another home, or a person, may have moved the alias meanwhile.
        faced, holder = holder, tracking.aliased(home, name, CHAMPION)
        if faced == holder:
            break
    if ruling.promoted:
        tracking.set_alias(home, name, CHAMPION, version)
    outcome = "is now" if ruling.promoted else "does not become"
    note = f"version {version} {outcome} the {CHAMPION}: {ruling.reason}"
    tracking.tag_version(home, name, version, "promotion", note)
    return note


def _rule(lab: StudyLab, new_folder: Path, old_folder: Path, holder: int) -> _Ruling:
    if _content(new_folder) == _content(old_folder):
        return _Ruling(True, f"it is the same policy as version {holder}")
    new, old = Policy.load(new_folder), Policy.load(old_folder)
    if difference := _incomparable(new, old):
        return _Ruling(False, f"version {holder} {difference}; `orchestrator promote` overrules")
    instances = lab.task.instances(lab.study.promote.instances, lab.rng("promote", holder))
    ours, theirs = (_confirmed_costs(lab, policy, instances) for policy in (new, old))
    failures, target = int(theirs.isna().sum()), lab.study.certify.max_failure_rate
    if failures and failure_rate_bound(failures - 1, len(instances), _DOUBT) > target:
        lab.progress.warn(
            f"version {holder} fails on {failures:,} of {len(instances):,} fresh "
            "instances, so its certificate no longer holds for this simulator"
        )
    both = ours.notna() & theirs.notna()
    if not both.any():
        return _Ruling(False, f"no instance has a confirmed decision from it and version {holder}")
    cost, held = ours[both].mean(), theirs[both].mean()
    return _Ruling(
        bool(cost <= held + _ROUNDING * abs(held)),
        f"its mean cost is {cost:,.7g} against {held:,.7g} for version {holder}, "
        f"on the same {both.sum():,} fresh instances",
    )


def _content(folder: Path) -> dict[Path, str]:
    return {p.relative_to(folder): file_digest(p) for p in folder.rglob("*") if p.is_file()}


def _incomparable(new: Policy, old: Policy) -> str | None:
    """Looser limits or a weaker target would win on cost alone. The files' content may differ."""
    ours, theirs = (dump_with_files(policy.settings, os.path.basename) for policy in (new, old))
    if changed := sorted(key for key in ours | theirs if ours.get(key) != theirs.get(key)):
        return f"has another task.{changed[0]}, so their costs do not compare"
    got, held = new.certificate, old.certificate
    if got is None or held is None:
        return None
    if got.failure_rate_bound > held.max_failure_rate or got.confidence < held.confidence:
        return "is certified to a stricter target"
    return None


def _confirmed_costs(lab: StudyLab, policy: Policy, instances: pd.DataFrame) -> pd.Series:
    """Each policy decides as it would in use, and this study's simulator judges both."""
    assert policy.constraint is not None
    made = decisions.decide(
        lab, policy.task, policy.constraint, policy.margin, policy.solve, instances
    )
    checked = lab.ask(decisions.verify(lab.task, made))
    return checked["cost"].where(checked["verified"].to_numpy(dtype=bool))
