"""The way to a policy on a budget: rounds on an emulator, planes, and a trial of the planes."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import rate_to_aim_for
from orchestrator.data.features import OUTCOME, answered
from orchestrator.data.scenarios import calls, periods_of, scenarios_of
from orchestrator.data.seeds import derive_seed
from orchestrator.errors import InputError
from orchestrator.learning.learners.space import Choice, Reals
from orchestrator.learning.search import Proposal, Score, search
from orchestrator.report.evidence import LimitsEvidence
from orchestrator.settings.sections import Study
from orchestrator.strategies.measuring.descent import Differentiates
from orchestrator.strategies.measuring.distilling import Design, Distilled, Still
from orchestrator.strategies.measuring.knowledge import SOURCE, Knowledge
from orchestrator.strategies.measuring.margins import Errors
from orchestrator.strategies.measuring.rounds import Plan, Rounds
from orchestrator.study import linearising
from orchestrator.study.candidates import Candidate, Candidates
from orchestrator.study.inheritance import Inheritance
from orchestrator.study.lab import StudyLab
from orchestrator.task import LearnedLimits, Measured, Measures

_CHANCE = 0.8  # to pass an attempt, by an estimate of the risk that errs on the safe side
_CAUTION = 5  # each further attempt aims for a risk that is so many times smaller
_RELEARNT = 400  # most labels of a missed attempt that the next one learns from
_TRIALS = 4
_PIECES = (1, 3, 8, 20)
_WORTH_A_DOUBLING = 2e-4  # of the cost, for twice the pieces


def plan(study: Study, task: Any) -> Plan:
    """Raises InputError if the study cannot run on its budget."""
    if not isinstance(task, Measures):
        raise InputError(
            f"{study.name}: budget.simulations: the task {study.task.kind!r} measures nothing to "
            "learn from. To cap its simulations, set engine.max_simulations."
        )
    if isinstance(task, Differentiates):
        linearising.require_budget(study)
        return Plan(study.budget.simulations or 0, 0, 0, None)
    earlier = int(answered(task.earlier()).sum())
    return Plan.of(study, len(task.ranges.names), len(scenarios_of(task)), earlier)


def candidates(lab: StudyLab) -> Candidates:
    """After a miss, the certification's labels train the next attempt, which aims lower."""
    study, task, spending = lab.study, lab.task, plan(lab.study, lab.task)
    _warn_of_unused(lab)
    if isinstance(task, Differentiates):
        return (yield from linearising.candidates(lab))
    inheritance, checks = Inheritance(lab.home, study, task), study.certify.instances
    checks *= periods_of(task) * len(scenarios_of(task))
    lab.planned = spending.budget + checks * bool(task.instance_columns)
    known = _learn(lab, spending, inheritance.points())
    lab.checkpoints.depend_on(study.certify)
    risk = rate_to_aim_for(study.certify, _CHANCE)
    for attempt in range(1, study.certify.attempts + 1):
        with lab.stage("calibrate") as stage:
            lab.ahead(known.pending)
            still = _still(lab, known, risk, f"attempt {attempt}")
            design, draft = _choose(lab, still, attempt)
            if count := min(spending.trial, spending.budget - known.spent) * (attempt == 1):
                points = lab.keep("trial", partial(still.riskiest, draft, count, lab.rng("trial")))
                known = known.awaiting(known.unknown(task, points), "decision")
            if len(known.pending):
                known = lab.ask(known.collect(len(known.pending), still.emulator, task))
                still = _still(lab, known, risk, "trial", still)
                if [q.name for q in draft.quantities] != [
                    q.name for q in still.emulator.quantities
                ]:
                    draft = still.draft(design).limits
            found = lab.keep(f"planes {attempt}", partial(still.finish, design, draft))
            metrics = found.limits.metrics()
            stage.run.params(asdict(design))
            stage.run.log(metrics)
            stage.note = f"{metrics['planes']:,} planes in {metrics['pieces']} piece" + "s" * (
                metrics["pieces"] != 1
            )
        if attempt == 1:
            inheritance.bequeath(known.rows)
        lab.planned = lab.counts.rows + checks
        learnt = Measured(found.limits, known.rows[answered(known.rows)])
        evidence = _evidence(task, spending, known, still, found)
        missed = yield Candidate(learnt, 1.0, metrics, limits=evidence)
        tried = missed.decisions[missed.decisions[OUTCOME].eq("ok").fillna(False)]
        if not len(tried) and not evidence.accepted:
            return
        known = known.told(_labels_of(lab, tried), "decision", still.emulator, task)
        # Where instances went without a decision, wider margins would only leave less room.
        risk /= _CAUTION if missed.certificate.violations else 1


def _labels_of(lab: StudyLab, checked: pd.DataFrame) -> pd.DataFrame:
    """Of a certification's decisions, the failed ones first. They are all in the store."""
    scenarios, before = scenarios_of(lab.task), lab.counts.cached
    rows = checked.sort_values("verified", kind="stable").head(_RELEARNT // len(scenarios))
    labels = lab.label(calls(rows[list(lab.task.ranges.names)].iloc[::-1], scenarios))
    lab.counts.cached = before  # the certification has counted them
    return labels


def _warn_of_unused(lab: StudyLab) -> None:
    study, plain = lab.study, Study.model_fields
    unused = [n for n in ("learn", "refine", "margin") if getattr(study, n) != plain[n].default]
    unused += ["data.samples"] * (study.data.samples != plain["data"].default.samples)
    if unused:
        lab.progress.warn(
            f"with budget.simulations the run chooses its model, so it ignores {', '.join(unused)}"
        )


def _learn(lab: StudyLab, spending: Plan, inherited: pd.DataFrame) -> Knowledge:
    study, task = lab.study, lab.task
    content = pd.util.hash_pandas_object(inherited, index=False).sum()
    lab.checkpoints.depend_on(study.budget, study.solve, str(content))
    with lab.stage("learn") as stage:
        parts = [task.earlier().assign(**{SOURCE: "earlier"})]
        if len(inherited):
            parts.append(lab.label(inherited).assign(**{SOURCE: inherited[SOURCE]}))
        rows = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        rounds = Rounds(task, study, spending, Knowledge(rows, len(inherited)))
        (trace,) = lab.run([rounds])
        known: Knowledge = trace.state
        stage.hands_on = True
        stage.note = f"{known.spent:,} simulations in {len(trace.history)} rounds"
        if len(inherited):
            stage.note += f", {len(inherited):,} of them from an earlier run"
        if not study.budget.round and lab.counts.new and lab.workers > spending.round(known.spent):
            lab.progress.warn(f"to keep all {lab.workers} workers busy, set budget.round to that")
    return known


def _still(
    lab: StudyLab, known: Knowledge, risk: float, name: str, before: Still | None = None
) -> Still:
    """Fit the emulator and find its optima, unless those of ``before`` still serve."""
    task, study = lab.task, lab.study

    def compute() -> Still:
        emulator = known.emulator(task, lab.rng(name))
        errors, seed = Errors.of(emulator, known.surprises), derive_seed(study.seed, name)
        found = before and before.updated(emulator, errors)
        found = found or Still.of(
            task, study.solve, emulator, errors, risk, known.known(task), seed
        )
        return replace(found, task=None, solve=None)  # type: ignore[arg-type]

    return replace(lab.keep(f"{name} emulator", compute), task=task, solve=study.solve)


def _choose(lab: StudyLab, still: Still, attempt: int) -> tuple[Design, LearnedLimits]:
    """The cheapest design on the emulator, unless a simpler one is all but as cheap."""
    convex = still.clash.max(axis=0, initial=0).sum() <= _WORTH_A_DOUBLING * still.cost_scale * len(
        still.clash
    )
    pieces = _PIECES[:1] if convex or not lab.task.instance_columns else _PIECES
    space: dict[str, Any] = {
        "pieces": Choice(pieces),
        "tolerance": Reals(3e-5, 1e-3, log=True),
        "thrift": Reals(0.0, 1.0),
    }
    tried: list[tuple[float, float, int, Design, LearnedLimits]] = []

    def evaluate(proposals: Sequence[Proposal]) -> list[Score]:
        designs = [Design(**proposal.params) for proposal in proposals]  # type: ignore[arg-type]
        name = f"designs {attempt} from {proposals[0].number}"
        results = lab.keep(name, partial(lab.map, Still.draft, still, designs))
        for proposal, design, found in zip(proposals, designs, results, strict=True):
            size = found.limits.metrics()
            doublings = np.log2(max(size["pieces"], 1)) + np.log2(1 + size["planes"]) / 8
            loss = (
                np.nan_to_num(found.cost, nan=np.inf)
                + _WORTH_A_DOUBLING * still.cost_scale * doublings
            )
            excess = max(found.unsolved + found.risk - 1.5 * still.risk, 0.0)
            tried.append((round(excess / still.risk), loss, proposal.number, design, found.limits))
            lab.tracker.record(
                f"attempt {attempt} trial {proposal.number}",
                params=proposal.params,
                metrics={
                    "cost": found.cost,
                    "risk": found.risk,
                    "unsolved": found.unsolved,
                    **size,
                },
                tags={"kind": "margin trial"},
            )
        return [Score(entry[1], entry[0]) for entry in tried[-len(proposals) :]]

    first = [{"pieces": count, "tolerance": 1e-4, "thrift": 0.7} for count in pieces]
    search(
        space,
        evaluate,
        _TRIALS + 2 * (len(pieces) > 1),
        derive_seed(lab.study.seed, "designs", attempt),
        first,
    )
    return min(tried)[-2:]


def _evidence(
    task: Any, spending: Plan, known: Knowledge, still: Still, found: Distilled
) -> LimitsEvidence:
    emulator, rows = still.emulator, known.rows
    kinked = [name.split()[0].lstrip("-") for name in emulator.memory.kinked if "[" not in name]
    planes_percent, prices = still.beside_emulator(found)
    return LimitsEvidence(
        limits=found.limits,
        prices=prices,
        binding=found.binding,
        errors=still.errors.usual,
        kinked=tuple(dict.fromkeys(kinked)),
        cost=found.cost,
        planes_percent=planes_percent,
        unsolved=found.unsolved,
        rounds=known.history,
        spent=known.spent,
        budget=spending.budget,
        periods=periods_of(task),
        accepted=int(task.target.accepted(rows).sum()),
    )
