"""The way to a policy by a learner that the study names: sample, learn, refine, calibrate."""

from collections.abc import Mapping

import pandas as pd

from orchestrator.learning.training import Trained, accepts_everything
from orchestrator.report.evidence import MarginTrial
from orchestrator.strategies.refinement import Refinement
from orchestrator.study.calibration import calibrate
from orchestrator.study.candidates import Candidate, Candidates
from orchestrator.study.lab import StudyLab
from orchestrator.study.sampling import sample
from orchestrator.task import Draws, Refines


def candidates(lab: StudyLab) -> Candidates:
    """After a miss come more refinement, and a margin that is at least as wide."""
    study, margin, rounds = lab.study, lab.study.margin.value or 0.0, list[Mapping[str, float]]()
    trained = _learn(lab, sample(lab))
    for attempt in range(1, study.certify.attempts + 1):
        trained, trials = _refine(lab, trained, attempt, rounds), tuple[MarginTrial, ...]()
        if isinstance(lab.task, Draws):
            lab.checkpoints.depend_on(study.margin, study.certify, study.solve)
        if isinstance(lab.task, Draws) and not accepts_everything(trained.constraint):
            found = calibrate(lab, trained, attempt, at_least=margin)
            trained, margin, trials = found.trained, found.margin, found.trials
        yield Candidate(trained, margin, trained.metrics(), rounds, trials)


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
