"""The method from top to bottom: local optima, rounds of cutting planes, and margins."""

from dataclasses import replace

import numpy as np
import pandas as pd

from orchestrator.contract.findings import Measured
from orchestrator.contract.task import Task, capabilities
from orchestrator.errors import InputError
from orchestrator.lab.lab import StudyLab
from orchestrator.methods.interface import Candidate, Candidates
from orchestrator.methods.tangents.cuts import ROUNDS, Cut, Tangents, Tried
from orchestrator.methods.tangents.descent import (
    STEPS,
    Descended,
    excess_of,
    first_measurable,
    local_optima,
)
from orchestrator.report.evidence import LimitsEvidence
from orchestrator.runtime.asking import Asking
from orchestrator.sections import Study

_OPTIMA = 8  # instances that are solved to the end: the landmarks, and then drawn ones
_LEAST_ROUND = 20  # decisions; with fewer, a round's largest error says little
_LEAST_BUDGET = (_OPTIMA + 2) * STEPS + _LEAST_ROUND * ROUNDS
_WIDENING = 1.25  # of every margin at least, after a miss


def plan(study: Study, task: Task) -> int:
    if not capabilities(task).differentiates:
        raise InputError(
            f"{study.name}: method: tangents needs a simulator that hands over its derivatives, "
            f"which that of the task {study.task.kind!r} does not. Use method: emulator."
        )
    if (budget := study.budget.simulations or 0) < _LEAST_BUDGET:
        raise InputError(
            f"{study.name}: budget.simulations: {budget} is too small for the task "
            f"{study.task.kind!r}. It takes at least {_LEAST_BUDGET}, and about 2,000 to do well."
        )
    return budget


def candidates(lab: StudyLab) -> Candidates:
    """After a miss, the certification's labels add their tangents and widen the margins."""
    study, task, budget = lab.study, lab.task, lab.study.budget.simulations or 0
    lab.planned = budget + study.certify.instances
    lab.checkpoints.depend_on(study.budget, study.solve)
    with lab.stage("learn") as stage:
        before = lab.counts.rows
        optima = lab.keep("optima", lambda: lab.ask(_optima(task, study, lab.rng("optima"))))
        strategy = Tangents(task, study, _usable(lab, optima), budget - (lab.counts.rows - before))
        (trace,) = lab.run([strategy])
        state: Cut = trace.state
        spent = lab.counts.rows - before
        stage.run.log(state.limits.metrics())
        stage.note = f"{state.limits.metrics()['planes']:,} planes from {spent:,} simulations"
    lab.checkpoints.depend_on(study.certify)
    while True:
        limits, evidence = state.limits, _evidence(state, spent, budget)
        inputs = limits.inputs
        rows = inputs.unscaled(state.tried.points)
        missed = yield Candidate(Measured(limits, rows), 1.0, limits.metrics(), limits=evidence)
        if not missed.certificate.violations:  # wider margins would only leave less room
            return
        checked = missed.checked.labels
        excess = excess_of(task, checked)
        known = np.isfinite(excess).all(axis=1)
        state = strategy.told(state, Tried(inputs.scaled(checked)[known], excess[known]), lab)
        margins = np.maximum(state.limits.margins, _WIDENING * limits.margins)
        state = replace(state, limits=replace(state.limits, margins=margins))


def _optima(task: Task, study: Study, rng: np.random.Generator) -> Asking[Descended]:
    """Unless the task starts at optima, all start from the typical one, to lie in one valley."""
    instances = pd.concat([task.landmarks(), task.instances(_OPTIMA, rng)]).head(_OPTIMA)
    starts = yield from first_measurable(task, instances)
    typical = yield from local_optima(
        task, instances.head(1), study.solve, starts[:1], own_starts=True
    )
    optimal = bool((typical.points == starts[:1]).all())
    starts[np.isnan(starts).any(axis=1) | (not optimal)] = typical.points
    return (yield from local_optima(task, instances, study.solve, starts, own_starts=optimal))


def _usable(lab: StudyLab, optima: Descended) -> Descended:
    if optima.feasible.all():
        return optima
    count = len(optima.points)
    text = (
        f"the search failed to find an acceptable decision for {(~optima.feasible).sum()} of "
        f"{count} instances. {lab.keep('obstacles', lambda: lab.task.obstacles(lab.study.solve))}"
    )
    if optima.feasible.sum() <= count // 2:
        raise InputError(text)
    lab.progress.warn(text)
    return optima.take(optima.feasible)


def _evidence(state: Cut, spent: int, budget: int) -> LimitsEvidence:
    limits = state.limits
    is_limit = [quantity.kind == "limit" for quantity in limits.quantities]
    return LimitsEvidence(
        limits=limits,
        prices=state.prices,
        binding=state.binding,
        errors=np.zeros(len(is_limit)),
        kinked=(),
        cost=state.cost,
        planes_percent=np.nan,
        unsolved=state.unsolved,
        rounds=(),
        spent=spent,
        budget=budget,
        periods=1,
        accepted=int((state.tried.excess[:, is_limit] <= 0).all(axis=1).sum()),
    )
