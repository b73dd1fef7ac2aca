"""The method from top to bottom: acquire labels, fit, cut planes, validate, and set margins."""

from dataclasses import asdict, replace
from functools import partial

import pandas as pd

from orchestrator.certifying.certificate import rate_to_aim_for
from orchestrator.certifying.checks import Checked
from orchestrator.contract.findings import Measured
from orchestrator.contract.task import Task, capabilities
from orchestrator.data.features import answered
from orchestrator.data.seeds import derive_seed
from orchestrator.errors import InputError
from orchestrator.lab.lab import StudyLab
from orchestrator.methods.emulator.acquisition import Rounds
from orchestrator.methods.emulator.budget import Budget
from orchestrator.methods.emulator.fitting import Fitted
from orchestrator.methods.emulator.margins import Assessed, beside_emulator
from orchestrator.methods.emulator.planes import coarse_planes, fine_planes
from orchestrator.methods.emulator.prices import last_round, safety
from orchestrator.methods.emulator.residuals import Residuals
from orchestrator.methods.emulator.teacher import EmulatorTeacher
from orchestrator.methods.emulator.training_set import SOURCE, TrainingSet
from orchestrator.methods.emulator.tuning import best_design
from orchestrator.methods.emulator.validation import riskiest
from orchestrator.methods.emulator.warm_start import Inheritance
from orchestrator.methods.emulator.worst_case import CallSpace
from orchestrator.methods.interface import Candidate, Candidates
from orchestrator.report.evidence import LimitsEvidence
from orchestrator.sections import Study

_CHANCE = 0.8  # to pass an attempt, by an estimate of the risk that errs on the safe side
_CHANCE_WITH_OUTCOMES = 0.92  # their estimate has no such slack, and is low by up to a fifth
_CAUTION = 5  # each further attempt aims for a risk that is so many times smaller
_CAUTION_WITH_OUTCOMES = 1.6  # where failures come by design, and every fewer one costs more
_MOST_INPUTS = 600  # a regression keeps 2,400 rows, and needs about four for each input
_RELEARNT = 400  # most labels of a missed attempt that the next one learns from


def plan(study: Study, task: Task) -> int:
    if not capabilities(task).measures:
        raise InputError(
            f"{study.name}: budget.simulations: the task {study.task.kind!r} measures nothing to "
            "learn from. To cap its simulations, set engine.max_simulations."
        )
    if (inputs := len(task.ranges.names) + len(task.call_plan.unknowns)) > _MOST_INPUTS:
        raise InputError(
            f"{study.name}: the simulator gets {inputs:,} numbers, and the emulator can learn from "
            f"at most {_MOST_INPUTS}. Group inputs that move together, or split the network."
        )
    return Budget.of(study, task).total


def candidates(lab: StudyLab) -> Candidates:
    """After a miss, the certification's labels train the next attempt, which aims lower."""
    study, task, budget = lab.study, lab.task, Budget.of(lab.study, lab.task)
    chance = _CHANCE_WITH_OUTCOMES if task.call_plan.unknowns else _CHANCE
    risk = rate_to_aim_for(study.certify, chance)
    space = CallSpace.of(task, study.seed, risk)
    inheritance = Inheritance(lab.home, study, task, space.inputs)
    checks = study.certify.instances * task.call_plan.calls_per_trial
    lab.planned = budget.total + checks * bool(task.instance_columns)
    known = _learn(lab, budget, space, inheritance.points())

    lab.checkpoints.depend_on(study.certify, str(bool(study.equations.count)))
    if known.noisy and (count := study.certify.instances_if_noisy):
        certify = study.certify.model_copy(update={"instances": count})
        lab.study = study.model_copy(update={"certify": certify})
        risk, checks = rate_to_aim_for(certify, chance), count * task.call_plan.calls_per_trial
    for attempt in range(1, study.certify.attempts + 1):
        validation = min(budget.validation, budget.total - known.spent) if attempt == 1 else 0
        known, fitted, found = _calibrate(lab, space, known, risk, attempt, validation)
        if attempt == 1:
            inheritance.bequeath(known.rows)
        lab.planned = lab.counts.rows + checks
        learnt = Measured(found.limits, known.rows[answered(known.rows)])
        evidence = _evidence(lab.study, budget, known, fitted, found)
        size, teacher = found.limits.metrics(), EmulatorTeacher(fitted, found.limits)
        missed = yield Candidate(learnt, 1.0, size, limits=evidence, teacher=teacher)

        lab.planned = lab.counts.rows + checks
        if len(labels := _lessons(missed.checked)):
            known = known.told(labels, "decision", fitted.emulator, task)
        elif not evidence.accepted:
            return
        # Where instances went without a decision, wider margins would only leave less room.
        if missed.certificate.violations:
            risk /= _CAUTION_WITH_OUTCOMES if space.outcomes or known.noisy else _CAUTION


def _learn(lab: StudyLab, budget: Budget, space: CallSpace, inherited: pd.DataFrame) -> TrainingSet:
    study, task = lab.study, lab.task
    content = pd.util.hash_pandas_object(inherited, index=False).sum()
    lab.checkpoints.depend_on(study.budget, study.solve, str(content))
    if space.outcomes:
        lab.checkpoints.depend_on(str(space.risk))
    with lab.stage("learn") as stage:
        parts = [task.earlier().assign(**{SOURCE: "earlier"})]
        if len(inherited):
            parts.append(lab.label(inherited).assign(**{SOURCE: inherited[SOURCE]}))
        rows = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        rounds = Rounds(task, study, budget, space, TrainingSet(rows, len(inherited)))
        (trace,) = lab.run([rounds])
        known: TrainingSet = trace.state
        stage.hands_on = True
        stage.note = f"{known.spent:,} simulations in {len(trace.history)} rounds"
        if len(inherited):
            stage.note += f", {len(inherited):,} of them from an earlier run"
        if lab.counts.new and (shortage := budget.shortage(lab.workers)):
            lab.progress.warn(shortage)
    return known


def _calibrate(
    lab: StudyLab, space: CallSpace, known: TrainingSet, risk: float, attempt: int, validation: int
) -> tuple[TrainingSet, Fitted, Assessed]:
    """Planes and margins, with ``validation`` more labels at their own decisions."""
    with lab.stage("calibrate") as stage:
        lab.ahead(known.pending)
        fitted = _fit(lab, space, known, risk, f"attempt {attempt}")
        design, coarse = best_design(lab, fitted, attempt)
        if validation:
            choose = partial(riskiest, fitted, coarse, validation, lab.rng("trial"))
            points = known.unlabelled(space.table(lab.task, lab.keep("validation", choose)))
            known = known.awaiting(points, "decision")
        if len(known.pending):
            known = lab.ask(known.collect(len(known.pending), fitted.emulator, lab.task))
            fitted = _fit(lab, space, known, risk, "trial", fitted)
            if [q.name for q in coarse.quantities] != [q.name for q in fitted.emulator.quantities]:
                coarse = coarse_planes(fitted, design).limits
        found = lab.keep(f"planes {attempt}", partial(fine_planes, fitted, design, coarse))
        found = replace(found, limits=replace(found.limits, probes=space.probes(fitted.cases)))
        size = found.limits.metrics()
        stage.run.params(asdict(design))
        stage.run.log(size)
        stage.note = f"{size['planes']:,} planes in {size['pieces']} piece"
        stage.note += "" if size["pieces"] == 1 else "s"
    return known, fitted, found


def _fit(
    lab: StudyLab,
    space: CallSpace,
    known: TrainingSet,
    risk: float,
    name: str,
    before: Fitted | None = None,
) -> Fitted:
    """Fit the emulator and find its optima, unless those of ``before`` still serve."""
    task, study = lab.task, lab.study

    def compute() -> Fitted:
        rng, starts = lab.rng(name), known.starts(task)
        emulator = known.emulator(task, space.inputs, rng)
        cases = space.worst_cases(emulator, before.optima.points if before else starts, rng)
        residuals, seed = (
            Residuals.of(emulator, known.forecast_errors),
            derive_seed(study.seed, name),
        )
        found = before and before.updated(cases, residuals)
        found = found or Fitted.of(task, study.solve, space, cases, residuals, risk, starts, seed)
        return replace(found, task=None, solve=None)  # type: ignore[arg-type]

    return replace(lab.keep(f"{name} emulator", compute), task=task, solve=study.solve)


def _lessons(checked: Checked) -> pd.DataFrame:
    """Of a certification's labels: some that passed, and then those that failed."""
    labels = checked.labels[answered(checked.labels)].sort_values("verified", kind="stable")
    return labels.head(_RELEARNT).iloc[::-1].drop(columns="verified").reset_index(drop=True)


def _evidence(
    study: Study, budget: Budget, known: TrainingSet, fitted: Fitted, found: Assessed
) -> LimitsEvidence:
    task, emulator, rows = fitted.task, fitted.emulator, known.rows
    kinked = [name.split()[0].lstrip("-") for name in emulator.memory.kinked if "[" not in name]
    planes_percent, prices = beside_emulator(fitted, found)
    return LimitsEvidence(
        limits=found.limits,
        prices=prices,
        binding=found.binding,
        errors=fitted.residuals.usual,
        kinked=tuple(dict.fromkeys(kinked)),
        cost=found.cost,
        planes_percent=planes_percent,
        unsolved=found.unsolved,
        rounds=[*known.history, *last_round(fitted, known, study)],
        spent=known.spent,
        budget=budget.total,
        periods=task.call_plan.periods,
        accepted=int(task.target.accepted(rows).sum()),
        labels=rows[answered(rows)],
        safety=safety(fitted, found, study.certify.max_failure_rate),
    )
