"""The loop that every study runs. A task gets the stages that its capabilities allow."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from orchestrator import tracking
from orchestrator.certifying.certificate import instances_needed
from orchestrator.certifying.columns import OURS
from orchestrator.contract.findings import Findings, Section
from orchestrator.contract.task import Task, capabilities
from orchestrator.errors import InputError
from orchestrator.lab.best_so_far import best_so_far
from orchestrator.lab.lab import StudyLab
from orchestrator.labelling.labeller import Counts
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.methods.choice import choose, refuse_unused
from orchestrator.methods.equations import method as equations
from orchestrator.methods.interface import Candidate, Miss
from orchestrator.publishing.policy import Policy
from orchestrator.report.evidence import Evidence, Simulations, Summary
from orchestrator.report.limits import limits_findings
from orchestrator.report.verdict import badge
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Progress, Silent
from orchestrator.sections import Study
from orchestrator.settings.registry import build_task
from orchestrator.storage.home import open_home, results_folder
from orchestrator.study import publishing
from orchestrator.study.certification import Certified, can_attempt, certified_ranges, certify
from orchestrator.study.folders import OF_A_STUDY, require_replaceable, staged
from orchestrator.study.promotion import promote
from orchestrator.study.recording import Counting, Recorder
from orchestrator.study.records import note_run
from orchestrator.study.repeating import Request, request
from orchestrator.study.verdict import verdict


@dataclass
class _Found:
    """What the stages have found."""

    candidate: Candidate
    certified: Certified | None
    findings: Findings
    reasons: Sequence[str]
    """Why each trial that shaped the policy was chosen."""


@dataclass(frozen=True)
class Membership:
    """A run's place in a sweep."""

    parent_run_id: str | None
    label: str
    alone: bool
    """Otherwise it leaves the champion to the sweep's winner."""
    counts: Counts
    """For the sweep's totals, which need them also if the run fails."""


def run(
    study: str | Path | Mapping[str, Any] | Study | Request,
    *,
    overrides: Sequence[str] | Mapping[str, Any] = (),
    home: str | Path | None = None,
    out: str | Path | None = None,
    progress: Progress | None = None,
    member: Membership | None = None,
) -> Summary:
    """Run a study, reusing the finished work in the home, and write its output folder.

    ``study`` is a bundled name, a path, the file's content, or the id of a run to repeat;
    ``overrides`` are as for ``--set``. A missed target is no error: see ``Summary.met``.
    """
    asked = study if isinstance(study, Request) else request(study, overrides, home)
    study = asked.study
    task, progress, home = check(study), progress or Silent(), open_home(home)
    folder = results_folder(home / "results", study.name, out)
    require_replaceable(folder, OF_A_STUDY, [study])
    place = member or Membership(None, study.name, True, Counts())
    tags = {"study": study.name, "task": study.task.kind, "output": str(folder)}
    with (
        open_engine(study.engine) as engine,
        tracking.start(
            home, study.name, place.label, None, tags, place.parent_run_id, progress.warn
        ) as tracker,
        closing(Counting(progress, place.counts, tracker)) as progress,
        ExitStack() as stack,
    ):
        recorder = Recorder(asked, task, tracker, progress)
        with best_so_far(folder, progress) as best, recorder.inheriting(home):
            lab = StudyLab(study, task, home, engine, tracker, progress, best, place.counts)
            stack.callback(lab.close)
            lab.draws_id = recorder.draws_id(lab.simulator_id)
            note_run(home, study, task, lab.simulator_id, own_files=not asked.repeat)
            summary = _publish(lab, _investigate(lab), folder, recorder, in_a_sweep=bool(member))
        publishing.write_registration(folder, tracker)
        before = lab.counts.rows
        promote(lab, summary.run_id, folder, place.alone, repeats=bool(asked.repeat))
        return publishing.with_promotion(summary, lab.counts, lab.counts.rows - before, tracker)


def check(study: Study) -> Task:
    """Build the task, and refuse settings that cannot work with it."""
    task = build_task(study.task)
    if task.simulator is not None:
        _ = task.simulator.fingerprint  # a program or module that is not installed shows here
    choice = choose(study, task)
    choice.method.plan(study, task)
    refuse_unused(study, choice)
    equations.plan(study, task)
    _refuse_our_names(study, task)
    task.check()
    return task


def _refuse_our_names(study: Study, task: Task) -> None:
    """An output that is named like a column of ours gets another. An input has to keep its own."""
    plan = task.call_plan
    inputs = {*task.instance_columns, *(item.name for item in plan.inputs)}
    ours = {*OURS, *(f"predicted_{name}" for name in plan.cost_outputs)}
    for name in sorted((inputs & ours) | ({"status"} & set(plan.cost_outputs))):
        raise InputError(f"{study.name}: the name {name!r} is reserved; choose another")


def learn_and_certify(lab: StudyLab) -> tuple[Candidate, Certified | None]:
    """After a miss the method may try again."""
    study, task, can = lab.study, lab.task, capabilities(lab.task)
    candidates = choose(study, task).method.candidates(lab)
    if study.equations.count:
        candidates = equations.candidates(lab, candidates)
    candidate, certified = next(candidates), None
    # Where nothing varies between instances, there is no rate to bound.
    varies = can.schedules or (can.draws and bool(task.instance_columns or task.call_plan.unknowns))
    for attempt in range(1, study.certify.attempts + 1):
        if not (varies and study.certify.instances):
            break
        certified = certify(lab, candidate.constraint, candidate.margin, attempt)
        # A schedule has no margin to widen, so a second attempt would change nothing.
        if certified.certificate.met or _cannot_be_met(lab) or can.schedules:
            break
        if not can_attempt(task, study.certify, attempt + 1):
            break
        checked = certified.checked
        if task.held_out:  # what is learnt from one of its instances also holds for the neighbours
            checked = replace(checked, labels=checked.labels[:0])
        try:
            candidate = candidates.send(Miss(certified.certificate, checked))
        except StopIteration:
            break
    return candidate, certified


def _investigate(lab: StudyLab) -> _Found:
    study, task, findings = lab.study, lab.task, Findings()
    candidate, certified = learn_and_certify(lab)
    reasons = [tuning.reason for tuning in lab.tunings]
    if capabilities(task).reports:
        sections = (study.data, study.learn, study.refine, study.margin, study.certify, study.solve)
        lab.checkpoints.depend_on(*sections)
        with lab.stage("compare"):
            findings = task.findings(lab, candidate.learnt, candidate.margin)
    return _Found(candidate, certified, findings, reasons)


def _cannot_be_met(lab: StudyLab) -> bool:
    settings = lab.study.certify
    if too_few := settings.instances < (needed := instances_needed(settings)):
        lab.progress.warn(
            f"certify.instances is {settings.instances:,}, and this target needs at least "
            f"{needed:,} even if none fails"
        )
    return too_few


def _headline(lab: StudyLab, summary: Summary, decisions: pd.DataFrame) -> None:
    """What MLflow's list of runs and its registry show at first sight."""
    rows = decisions.reindex(columns=["cost", "verified"])
    costs = rows["cost"][rows["verified"].eq(True).fillna(False)].astype(float)
    lab.tracker.tag({"result": badge(summary)[0]})
    lab.tracker.log(
        {
            "mean_cost": costs.mean() * lab.task.call_plan.periods if len(costs) else None,
            "utilisation_percent": summary.utilisation and summary.utilisation.percent,
        }
    )


def _publish(
    lab: StudyLab, found: _Found, folder: Path, recorder: Recorder, in_a_sweep: bool
) -> Summary:
    study, certified, findings, start = lab.study, found.certified, found.findings, time.time()
    certificate = certified.certificate if certified else None
    candidate = found.candidate
    constraint, margin, limits = candidate.constraint, candidate.margin, candidate.limits
    # Learned limits have a margin each, and a regression has none.
    has_margin = isinstance(constraint, LearnedConstraint) and not constraint.target.regression
    if limits:
        findings = limits_findings(
            replace(limits, task=lab.task),
            certified and certified.checked.rows,
            findings,
        )
    ranges = certified_ranges(lab.task) if certified else findings.ranges
    kept = findings.policy_settings or study.task
    policy = Policy(study.name, kept, constraint, margin, study.solve, certificate, ranges)
    # A study that asks for no certificate withholds no decision, whatever else it aimed for.
    met = bool(findings.met) or not study.certify.instances
    policy = replace(policy, met=met, simulator_id=lab.simulator_id)
    decisions, gap = findings.decisions, findings.cost_gap_percent
    if decisions is None:
        none = pd.DataFrame(columns=["status", "cost", "verified"])
        decisions = certified.checked.rows if certified else none
    if gap is None and certified:
        gap = certified.cost_gap_percent
    checks, counts = lab.simulations["certify"], lab.counts
    learning = lab.simulations.total() - checks - lab.simulations["compare"]
    lab.progress.begin("publish")
    with staged(folder, lab.progress.warn) as draft:
        policy = publishing.write_results(draft, policy, decisions, lab.home)
        register = not in_a_sweep or bool(certificate and not policy.objection)
        publishing.track_policy(draft, policy, lab, decisions, recorder.requirements, register)
        publishing.track_learning(lab, candidate, certified)
        recorder.decided(decisions)
        summary = Summary(
            study=study.name,
            run_id=lab.tracker.id(),
            met=bool(findings.met) and not policy.objection,
            verdict=verdict(lab, policy, certified, gap, findings),
            output=str(folder),
            simulations=Simulations(counts.new, counts.cached, learning, checks, counts.rechecked),
            margin=margin if has_margin else None,
            surrogate=publishing.plain(candidate.metrics),
            certificate=certificate,
            cost_gap_percent=publishing.plain(gap),
            seconds={**lab.seconds, "publish": time.time() - start},
            results=publishing.plain(findings.results),
            utilisation=lab.utilisation,
        )
        tuning = [Section("Tuning", "\n".join(found.reasons))] if found.reasons else []
        sections = [*findings.sections, *tuning]
        evidence = Evidence(study, summary, candidate.trials, candidate.rounds, sections)
        evidence = replace(evidence, in_a_sweep=in_a_sweep)
        summary = publishing.write_evidence(draft, evidence, lab.tracker)
    _headline(lab, summary, decisions)
    lab.progress.end("publish", "")
    return summary
