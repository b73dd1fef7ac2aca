"""The loop that every study runs. A task gets the stages that its protocols allow."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from orchestrator import tracking
from orchestrator.certifying.certificate import instances_needed
from orchestrator.data.scenarios import periods_of
from orchestrator.errors import InputError
from orchestrator.learning.learners import learner
from orchestrator.publishing.policy import Policy
from orchestrator.report.evidence import Evidence, Findings, Simulations, Summary
from orchestrator.report.limits import limits_findings
from orchestrator.report.verdict import badge
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Progress, Silent
from orchestrator.settings.loading import load_study
from orchestrator.settings.registry import build_task
from orchestrator.settings.sections import Study
from orchestrator.storage.home import open_home
from orchestrator.study import classifying, measuring, publishing
from orchestrator.study.best_so_far import best_so_far
from orchestrator.study.candidates import Candidate
from orchestrator.study.certification import Certified, certify
from orchestrator.study.lab import StudyLab
from orchestrator.study.promotion import promote
from orchestrator.study.schedules import certify_schedules
from orchestrator.task import Draws, LearnedConstraint, Learns, Reports, Schedules, Task


@dataclass
class _Found:
    """What the stages have found so far."""

    candidate: Candidate | None = None
    certified: Certified | None = None
    findings: Findings = field(default_factory=Findings)


def run(
    study: str | Path | Mapping[str, Any] | Study,
    *,
    overrides: Sequence[str] | Mapping[str, Any] = (),
    home: str | Path | None = None,
    out: str | Path | None = None,
    progress: Progress | None = None,
    parent_run_id: str | None = None,
    run_name: str | None = None,
) -> Summary:
    """Run a study, reusing the finished work in the home, and write its output folder.

    ``study`` is a bundled name, a path or the file's content; ``overrides`` are as for ``--set``.
    A missed target is no error: see ``Summary.met``.
    """
    study = load_study(study, overrides)
    task, progress, home = check(study), progress or Silent(), open_home(home)
    folder = publishing.output_folder(home, study.name, out)
    tags = {"study": study.name, "task": study.task.kind, **publishing.provenance()}
    name, settings = run_name or study.name, study.model_dump(mode="json")
    with open_engine(study.engine) as engine, ExitStack() as stack:
        with (
            tracking.start(
                home, study.name, name, settings, tags, parent_run_id, progress.warn
            ) as tracker,
            best_so_far(folder, progress) as best,
        ):
            lab = StudyLab(study, task, home, engine, tracker, progress, best)
            stack.callback(lab.close)
            summary = _publish(lab, _investigate(lab), folder)
        promote(lab, summary, home)
    return summary


def check(study: Study) -> Task:
    """Build the task, and refuse settings that cannot work with it."""
    task = build_task(study.task)
    if task.simulator is not None:
        _ = task.simulator.fingerprint  # a program or module that is not installed shows here
    if study.budget.simulations:
        measuring.plan(study, task)
    elif isinstance(task, Learns):
        try:
            learner(study.learn.model, task.target.regression).check(study.learn.params)
        except InputError as error:
            raise InputError(f"{study.name}: learn: {error}") from error
    if hasattr(task, "check"):
        task.check()
    return task


def _investigate(lab: StudyLab) -> _Found:
    study, task, found = lab.study, lab.task, _Found()
    if study.budget.simulations or isinstance(task, Learns):
        way = (measuring if study.budget.simulations else classifying).candidates(lab)
        found.candidate = candidate = next(way)
        # Where nothing varies between instances, there is no rate to bound.
        varies = isinstance(task, Draws) and getattr(task, "instance_columns", True)
        for attempt in (
            range(1, study.certify.attempts + 1) if varies and study.certify.instances else ()
        ):
            found.certified = certify(lab, candidate.learnt.constraint, candidate.margin, attempt)
            if found.certified.certificate.met or _cannot_be_met(lab):
                break
            try:
                found.candidate = candidate = way.send(found.certified)
            except StopIteration:
                break
    if isinstance(task, Schedules) and study.certify.instances:
        constraint = found.candidate.learnt.constraint if found.candidate else None
        found.certified = certify_schedules(lab, constraint)
        _cannot_be_met(lab)
    if isinstance(task, Reports):
        sections = (study.data, study.learn, study.refine, study.margin, study.certify, study.solve)
        lab.checkpoints.depend_on(*sections)
        with lab.stage("compare"):
            learnt: Any = found.candidate and found.candidate.learnt
            found.findings = task.findings(lab, learnt, _margin(study, found.candidate))
    return found


def _margin(study: Study, candidate: Candidate | None) -> float:
    return candidate.margin if candidate else study.margin.value or 0.0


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
            "mean_cost": costs.mean() * periods_of(lab.task) if len(costs) else None,
            "simulations": lab.counts.rows,
            "utilisation_percent": summary.utilisation and summary.utilisation.percent,
        }
    )


def _publish(lab: StudyLab, found: _Found, folder: Path) -> Summary:
    study, certified, findings, start = lab.study, found.certified, found.findings, time.time()
    certificate = certified.certificate if certified else None
    candidate, margin = found.candidate, _margin(study, found.candidate)
    constraint = candidate.learnt.constraint if candidate else None
    regression = isinstance(constraint, LearnedConstraint) and constraint.target.regression
    limits = candidate.limits if candidate else None
    if limits:
        findings = limits_findings(limits, certified and certified.decisions, findings)
    ranges = certified.ranges if certified else findings.ranges
    kept = findings.policy_settings or study.task
    policy = Policy(study.name, kept, constraint, margin, study.solve, certificate, ranges)
    decisions, gap = findings.decisions, findings.cost_gap_percent
    if decisions is None:
        none = pd.DataFrame(columns=["status", "cost", "verified"])
        decisions = certified.decisions if certified else none
    if gap is None and certified:
        gap = certified.cost_gap_percent
    checks = lab.simulations["certify"]
    learning = lab.simulations.total() - checks - lab.simulations["compare"]
    lab.progress.begin("publish")
    with publishing.staged(folder) as draft:
        publishing.write_results(draft, policy, lab.task, decisions, lab.tracker)
        summary = Summary(
            study=study.name,
            run_id=lab.tracker.id(),
            met=bool(findings.met) and (certificate is None or certificate.met),
            verdict=publishing.verdict(certified, gap, findings),
            output=str(folder),
            simulations=Simulations(lab.counts.new, lab.counts.cached, learning, checks),
            margin=margin if constraint and not regression else None,
            surrogate=publishing.plain(candidate.metrics if candidate else {}),
            certificate=certificate,
            cost_gap_percent=publishing.plain(gap),
            seconds={**lab.seconds, "publish": time.time() - start},
            results=publishing.plain(findings.results),
            utilisation=lab.utilisation,
        )
        trials, rounds = (candidate.trials, candidate.rounds) if candidate else ((), ())
        evidence = Evidence(study, summary, trials, rounds, findings.sections)
        publishing.write_evidence(draft, evidence, lab.tracker)
    _headline(lab, summary, decisions)
    lab.progress.end("publish", "")
    return summary
