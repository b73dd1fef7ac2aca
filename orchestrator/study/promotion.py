"""Stage: a certified policy takes the alias ``champion`` if it is no costlier than its holder."""

import os
import tempfile
from pathlib import Path

import pandas as pd
from filelock import FileLock

from orchestrator import tracking
from orchestrator.certifying.checks import verdicts
from orchestrator.contract.problem import decided
from orchestrator.contract.task import capabilities, simulator_of
from orchestrator.deciding.batches import decide
from orchestrator.errors import InputError, RunError
from orchestrator.lab.bench import Bench
from orchestrator.publishing.comparison import Comparison, Performance, compare, has_weaker_target
from orchestrator.publishing.policy import Policy
from orchestrator.publishing.standing import policy_digest
from orchestrator.settings.files import dump_with_files
from orchestrator.storage.home import digest
from orchestrator.study import audit
from orchestrator.study.policies import find_policy, standing
from orchestrator.study.records import read_record
from orchestrator.study.trials import Trials

CHAMPION = "champion"


def promote(
    bench: Bench, run_id: str | None, folder: Path, challenges: bool = True, repeats: bool = False
) -> None:
    """Needs the run to be in MLflow. The study's results stand whatever happens here.

    Any run may be the first on a corrected simulator, which the champion then has to face, also if
    this policy is not certified or is one of many in a sweep, and so ``challenges`` nobody. One
    that ``repeats`` an earlier run has that run's simulator, and so leaves any champion alone.
    """
    study, home = bench.study, bench.home
    # A schedule's `cost` need not be all that its task minimises, so it cannot rank policies.
    if not (study.promote.enabled and run_id and capabilities(bench.task).draws):
        return
    new = find_policy(folder, home)[0]
    challenges = challenges and new.certificate is not None and not new.objection
    if not challenges and (repeats or len(read_record(home, study.name).simulators) < 2):
        return
    bench.progress.begin("promote")
    try:
        # Runs may end together, and each must face the latest winner.
        with FileLock(home / "tracking" / f"promotion-{digest(study.name)}.lock"):
            if repeats and tracking.aliased(home, study.name, CHAMPION):
                note = (
                    f"a repeated run leaves the {CHAMPION} alone; `orchestrator promote` overrules"
                )
            elif challenges:
                note = _challenge(bench, run_id, new)
            else:
                note = _retry_champion(bench, new)
    except (InputError, RunError, OSError) as error:
        bench.progress.warn(f"the policy was not considered for {CHAMPION}: {error}")
        note = "not done"
    bench.progress.end("promote", note)


def overrule(home: Path, name: str, version: int) -> Policy:
    """Give the alias to a version, if its policy can be loaded."""
    policy = find_policy(f"{name}/{version}", home)[0]
    tracking.set_alias(home, name, CHAMPION, version)
    tracking.tag_version(home, name, version, "promotion", f"made the {CHAMPION} by hand")
    return policy


def performance(
    trials: Trials, policy: Policy, instances: pd.DataFrame, simulated: bool, name: str
) -> Performance:
    """Each policy decides as it would in use, and only the trials' own simulator judges."""
    rows = _decided(trials, policy, instances, simulated, name)
    each = verdicts(rows, trials.bench.task.call_plan.trials(rows))
    costs = each["cost"].where(each["verified"]).to_numpy(dtype=float)
    return Performance(costs, policy.certificate)


def _decided(
    trials: Trials, policy: Policy, instances: pd.DataFrame, simulated: bool, name: str
) -> pd.DataFrame:
    made = decide(
        trials.bench, policy.task, policy.constraint, policy.margin, policy.solve, instances
    )
    if simulated:
        return trials.check(made, policy.constraint, name).rows
    return made.assign(verified=decided(made))


def _challenge(bench: Bench, run_id: str, new: Policy) -> str:
    name, home = bench.study.name, bench.home
    version = tracking.version_of(home, name, run_id)
    if version is None:
        raise RunError("MLflow has not registered it")
    holder = tracking.aliased(home, name, CHAMPION)
    while True:
        comparison = Comparison(True, "the first to be certified")
        if holder is not None:
            comparison = _compare(bench, new, version, holder)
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


def _compare(bench: Bench, new: Policy, version: int, holder: int) -> Comparison:
    study, rival = bench.study, f"version {holder}"
    held = tracking.fetch(bench.home, f"{study.name}/{holder}")
    old = standing(held, bench.home)
    assert new.folder is not None
    if policy_digest(new.folder) == policy_digest(held.folder):
        if held.refuted:  # in another home, or this run would have known
            for key, text in (("audit", "failed"), ("certified", "false")):
                tracking.tag_version(bench.home, study.name, version, key, text)
            return Comparison(False, f"it is the same policy as {rival}, which failed its audit")
        if not has_weaker_target(new.certificate, old.certificate):
            return Comparison(True, f"it is the same policy as {rival}")
    stands_in = _can_stand_in(new, old)
    if old.objection:  # it hands out no decisions, so their cost is of no use
        tracking.tag_version(bench.home, study.name, holder, "certified", "false")
        if stands_in:
            return Comparison(True, f"{rival} {old.objection.partition('. ')[0]}")
    if changed := _changed_setting(new, old):
        reason = f"{rival} has another task.{changed}, so their costs do not compare"
        return Comparison(False, f"{reason}; `orchestrator promote` overrules")
    if stands_in and _on_another_simulator(old, bench):
        return Comparison(True, f"{rival} was certified on another simulator")
    if not stands_in:
        _retry_champion(bench, new)
        reason = f"{rival} is certified to a stricter target; `orchestrator promote` overrules"
        return Comparison(False, reason)
    trials = Trials.of(bench, "promote", holder)
    instances = trials.instances(study.promote.instances).reset_index(drop=True)
    simulated = study.simulates_promotion
    ours = performance(trials, new, instances, simulated, "challenger")
    theirs = performance(trials, old, instances, simulated, CHAMPION)
    target = (old.certificate or study.certify).max_failure_rate
    if theirs.refutes(target) and not ours.refutes(study.certify.max_failure_rate):
        failures = f"{theirs.failed.sum():,} of {len(theirs.costs):,}"
        return Comparison(True, f"{rival} fails on {failures} instances, far beyond its target")
    return compare(ours, theirs, rival, simulated, bench.task.maximises)


def _retry_champion(bench: Bench, new: Policy) -> str:
    """One that stays is tried on a changed simulator, and has failed an audit if it fails there."""
    name, home = bench.study.name, bench.home
    if (holder := tracking.aliased(home, name, CHAMPION)) is None:
        return ""
    old = standing(held := tracking.fetch(home, f"{name}/{holder}"), home)
    if old.objection or not old.certificate or _changed_setting(new, old):
        return ""
    if not _on_another_simulator(old, bench):
        return ""
    # The same trials for every run on this simulator, so that only the first pays for them.
    trials = Trials(bench, digest(bench.simulator_id, policy_digest(held.folder)))
    count = min(old.certificate.instances, bench.study.promote.instances)
    instances = trials.instances(count).reset_index(drop=True)
    before, checked = bench.counts.rows, _decided(trials, old, instances, True, CHAMPION)
    numbered = bench.task.call_plan.numbered(instances)
    found = audit.judged(old, numbered, checked, simulations=bench.counts.rows - before)
    note = f"the {CHAMPION}, version {holder}, on today's simulator: {found.verdict}"
    if not found.passed:
        with tempfile.TemporaryDirectory() as scratch:
            numbered.to_parquet(file := Path(scratch, "instances.parquet"), index=False)
            tried = audit.Tried(file, len(numbered), checked)
            audit.record(found, old, tried, lambda: held, home, bench.progress, {})
        bench.progress.warn(note)
    return note


def _on_another_simulator(old: Policy, bench: Bench) -> bool:
    """Earlier formats name none, and were made before any revision of the labels."""
    return (old.simulator_id or digest(simulator_of(old.task).fingerprint, 0)) != bench.simulator_id


def _can_stand_in(new: Policy, old: Policy) -> bool:
    same_tables = set(new.instance_columns) == set(old.instance_columns)
    return same_tables and not has_weaker_target(new.certificate, old.certificate)


def _changed_setting(new: Policy, old: Policy) -> str | None:
    """Looser limits would win on cost alone. The simulator's content and version may differ."""
    ours, theirs = (dump_with_files(policy.settings, os.path.basename) for policy in (new, old))
    for settings in (ours, theirs):
        if isinstance(settings.get("simulator"), dict):
            settings["simulator"].pop("version", None)
    return min((key for key in ours | theirs if ours.get(key) != theirs.get(key)), default=None)
