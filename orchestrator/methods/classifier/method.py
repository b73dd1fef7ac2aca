"""The method from top to bottom: sample, learn, refine, calibrate."""

from collections.abc import Mapping

import pandas as pd

from orchestrator.contract.task import Task, capabilities
from orchestrator.errors import InputError
from orchestrator.lab.lab import StudyLab
from orchestrator.learning.learners import learner
from orchestrator.learning.training import Trained, accepts_everything
from orchestrator.methods.classifier.calibration import calibrate
from orchestrator.methods.classifier.refinement import Refinement
from orchestrator.methods.classifier.sampling import sample
from orchestrator.methods.interface import Candidate, Candidates
from orchestrator.report.evidence import MarginTrial
from orchestrator.sections import Study

_LABELS_FOR_A_CUT = 20  # for each input: about the steps of one bisection


def plan(study: Study, task: Task) -> int:
    """About how many simulations learning takes."""
    can, refine, margin = capabilities(task), study.refine, study.margin
    if not can.learns:
        raise InputError(f"{study.name}: method: the task {study.task.kind!r} trains no classifier")
    if study.budget.simulations:
        raise InputError(
            f"{study.name}: method: classifier takes no budget.simulations. Set data.samples, "
            "and engine.max_simulations for a cap."
        )
    if task.call_plan.calls_per_trial > 1 or task.call_plan.unknowns:
        raise InputError(
            f"{study.name}: method: classifier takes no periods, scenarios, unknowns or envelopes"
        )
    try:
        learner(study.learn.model, task.target.regression).check(study.learn.params)
    except InputError as error:
        raise InputError(f"{study.name}: learn: {error}") from error
    if not can.draws:
        return study.data.samples
    each_round = refine.instances
    if not task.proves_rules:
        each_round += refine.instances if refine.cuts else 0
        each_round += min(refine.max_added, refine.instances) * refine.neighbours
        each_round += refine.cuts * _LABELS_FOR_A_CUT * len(task.call_plan.simulated)
    calibration = margin.trials * margin.instances if margin.value is None else 0
    return study.data.samples + refine.rounds * each_round + calibration


def candidates(lab: StudyLab) -> Candidates:
    """After a miss come more refinement, and a margin that is at least as wide."""
    study, margin, rounds = lab.study, lab.study.margin.value or 0.0, list[Mapping[str, float]]()
    trained = _learn(lab, sample(lab))
    for attempt in range(1, study.certify.attempts + 1):
        trained, trials = _refine(lab, trained, attempt, rounds), tuple[MarginTrial, ...]()
        if capabilities(lab.task).draws:
            lab.checkpoints.depend_on(study.margin, study.certify, study.solve)
        if capabilities(lab.task).draws and not accepts_everything(trained.constraint):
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
    study, task, can = lab.study, lab.task, capabilities(lab.task)
    if not study.refine.rounds or not (can.refines or can.draws):
        return trained
    lab.checkpoints.depend_on(study.refine, study.solve)
    name = "refinement" if attempt == 1 else f"refinement {attempt}"
    with lab.stage("refine") as stage:
        if can.refines:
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
