"""The loop that every study runs. A task gets the stages that its protocols allow."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from orchestrator import tracking
from orchestrator.certificate import instances_needed
from orchestrator.config import Study
from orchestrator.errors import InputError
from orchestrator.evidence import Evidence, Findings, MarginTrial, Simulations, Summary
from orchestrator.home import open_home
from orchestrator.learners import learner
from orchestrator.policy import Policy
from orchestrator.progress import Progress, Silent
from orchestrator.registry import build_task
from orchestrator.runtime.engine import open_engine
from orchestrator.strategies.refinement import Refinement
from orchestrator.study import publishing
from orchestrator.study.best_so_far import best_so_far
from orchestrator.study.calibration import calibrate
from orchestrator.study.certification import Certified, certify
from orchestrator.study.lab import StudyLab
from orchestrator.study.loading import load_study
from orchestrator.study.promotion import promote
from orchestrator.study.sampling import sample
from orchestrator.task import Draws, Learns, Refines, Reports, Task
from orchestrator.training import Trained


@dataclass
class _Found:
    """What the stages have found so far."""

    trained: Trained | None = None
    margin: float = 0.0
    rounds: list[Mapping[str, float]] = field(default_factory=list)
    trials: Sequence[MarginTrial] = ()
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
    with open_engine(study.engine) as engine:
        with (
            tracking.start(
                home, study.name, name, settings, tags, parent_run_id, progress.warn
            ) as tracker,
            best_so_far(folder, progress) as best,
        ):
            lab = StudyLab(study, task, home, engine, tracker, progress, best)
            summary = _publish(lab, _investigate(lab), folder)
        promote(lab, summary, home)
    return summary


def check(study: Study) -> Task:
    """Build the task, and refuse settings that cannot work with it."""
    task = build_task(study.task)
    if task.simulator is not None:
        _ = task.simulator.fingerprint  # a program or module that is not installed shows here
    if isinstance(task, Learns):
        try:
            learner(study.learn.model, task.target.regression).check(study.learn.params)
        except InputError as error:
            raise InputError(f"{study.name}: learn: {error}") from error
    return task


def _investigate(lab: StudyLab) -> _Found:
    study, task, found = lab.study, lab.task, _Found(margin=lab.study.margin.value or 0.0)
    if isinstance(task, Learns):
        trained = _learn(lab, sample(lab))
        for attempt in range(1, study.certify.attempts + 1):
            found.trained = trained = _refine(lab, trained, attempt, found.rounds)
            if not isinstance(task, Draws):
                break
            lab.checkpoints.depend_on(study.margin, study.certify, study.solve)
            calibrated = calibrate(lab, trained, attempt, at_least=found.margin)
            found.trained = trained = calibrated.trained
            found.margin, found.trials = calibrated.margin, calibrated.trials
            # Where nothing varies between instances, there is no rate to bound.
            if not study.certify.instances or not getattr(task, "instance_columns", True):
                break
            found.certified = certify(lab, trained.constraint, found.margin, attempt)
            if found.certified.certificate.met or _cannot_be_met(lab):
                break
    if isinstance(task, Reports):
        sections = (study.data, study.learn, study.refine, study.margin, study.certify, study.solve)
        lab.checkpoints.depend_on(*sections)
        with lab.stage("compare"):
            found.findings = task.findings(lab, found.trained, found.margin)
    return found


def _learn(lab: StudyLab, rows: pd.DataFrame) -> Trained:
    lab.checkpoints.depend_on(lab.study.learn)
    with lab.stage("learn") as stage:
        trained = lab.learn("learn", rows, lab.task.features, lab.study.learn)
        metrics = trained.metrics()
        stage.run.params(trained.recipe.params)
        stage.run.log(metrics)
        if "mae" in metrics:
            stage.note = f"mean absolute test error {metrics['mae']:.3g}"
        else:
            stage.note = f"test error {metrics['test_error']:.2%}"
    return trained


def _refine(
    lab: StudyLab, trained: Trained, attempt: int, rounds: list[Mapping[str, float]]
) -> Trained:
    study, task = lab.study, lab.task
    if not study.refine.rounds or not isinstance(task, Refines | Draws):
        return trained
    lab.checkpoints.depend_on(study.refine, study.solve)
    name = "refinement" if attempt == 1 else f"refinement {attempt}"
    with lab.stage("refine") as stage:
        if isinstance(task, Refines):
            strategy = task.refinement(study, trained, name)
        else:
            strategy = Refinement(task, study, trained, name)
        (trace,) = lab.run([strategy])
        rounds.extend(trace.history)
        stage.note = f"{len(trace.history)} rounds"
        if "failure_rate" in trace.history[0]:
            first, last = (trace.history[i]["failure_rate"] for i in (0, -1))
            stage.note += f", failed decisions from {first:.1%} to {last:.1%}"
    return trace.state.trained


def _cannot_be_met(lab: StudyLab) -> bool:
    settings = lab.study.certify
    if too_few := settings.instances < (needed := instances_needed(settings)):
        lab.progress.warn(
            f"certify.instances is {settings.instances:,}, and this target needs at least "
            f"{needed:,} even if none fails"
        )
    return too_few


def _publish(lab: StudyLab, found: _Found, folder: Path) -> Summary:
    study, certified, findings, start = lab.study, found.certified, found.findings, time.time()
    certificate = certified.certificate if certified else None
    constraint = found.trained.constraint if found.trained else None
    ranges = certified.ranges if certified else findings.ranges
    kept = findings.policy_settings or study.task
    policy = Policy(study.name, kept, constraint, found.margin, study.solve, certificate, ranges)
    decisions, gap = findings.decisions, findings.cost_gap_percent
    if decisions is None:
        none = pd.DataFrame(columns=["status", "cost", "verified"])
        decisions = certified.decisions if certified else none
    if gap is None and certified:
        gap = certified.cost_gap_percent
    lab.progress.begin("publish")
    with publishing.staged(folder) as draft:
        publishing.write_results(draft, policy, lab.task, decisions, lab.tracker)
        summary = Summary(
            study=study.name,
            run_id=lab.tracker.id(),
            met=bool(findings.met) and (certificate is None or certificate.met),
            verdict=publishing.verdict(certified, gap, findings),
            output=str(folder),
            simulations=Simulations(lab.counts.new, lab.counts.cached),
            margin=found.margin if constraint and not constraint.target.regression else None,
            surrogate=publishing.plain(found.trained.metrics() if found.trained else {}),
            certificate=certificate,
            cost_gap_percent=publishing.plain(gap),
            seconds={**lab.seconds, "publish": time.time() - start},
            results=publishing.plain(findings.results),
        )
        evidence = Evidence(study, summary, found.trials, found.rounds, findings.sections)
        publishing.write_evidence(draft, evidence, lab.tracker)
    lab.progress.end("publish", "")
    return summary
