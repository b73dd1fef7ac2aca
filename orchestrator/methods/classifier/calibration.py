"""Stage: choose the margin, and the hyperparameters that matter for control, by their decisions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import chance_to_certify
from orchestrator.certifying.checks import Tally, cost_gap_percent
from orchestrator.contract.problem import decided
from orchestrator.data.seeds import derive_seed
from orchestrator.deciding.batches import reference_costs
from orchestrator.lab.lab import StudyLab
from orchestrator.lab.tuning import timed
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.learners import learner
from orchestrator.learning.learners.space import Reals, Space
from orchestrator.learning.search import Proposal, Score, search
from orchestrator.learning.training import Trained, score
from orchestrator.report.evidence import MarginTrial
from orchestrator.report.numbers import percent, shown
from orchestrator.sections import Param
from orchestrator.tracking import MARGIN_TRIAL

_MARGIN = "margin"
_FIGURES = (
    *(_MARGIN, "failure_rate", "unsolved", "violations"),
    *("mean_cost", "cost_gap_percent", "test_error"),
)
_SAFE_CHANCE = 0.9  # a trial is safe if it would pass the certification this often
_MARGIN_SPAN = 1000  # the largest margin over the smallest, unless the study gives that
_LADDER = 4  # the first trials span the margins, at the hyperparameters that cross-validation chose


@dataclass(frozen=True)
class Calibrated:
    trained: Trained
    margin: float
    trials: tuple[MarginTrial, ...] = ()


@dataclass(frozen=True)
class _Judged:
    trial: MarginTrial
    costs: np.ndarray
    """Of each instance; NaN where it has no confirmed decision."""
    excused: int = 0
    """Instances that went without a decision, and are proved to have none."""


def calibrate(lab: StudyLab, trained: Trained, attempt: int, at_least: float) -> Calibrated:
    """Every trial decides the same instances, which no other stage sees."""
    settings = lab.study.margin
    if settings.value is not None:
        return Calibrated(trained, settings.value)
    with lab.stage("calibrate") as stage:
        high = settings.high or max(trained.constraint.max_margin, 2 * (settings.low or 0))
        if settings.search == "sweep":
            margins = np.linspace(min(at_least, high), high, settings.trials).tolist()
            judge = _Judge(lab, trained, attempt, {_MARGIN: Reals(margins[0], high)})
            judge([Proposal(n, {_MARGIN: margin}) for n, margin in enumerate(margins)])
        else:
            low = min(max(settings.low or high / _MARGIN_SPAN, at_least), high)
            judge = _search(lab, trained, Reals(low, high, log=True), attempt)
        best = judge.choice()
        trials = tuple(replace(j.trial, chosen=j.trial is best) for j in judge.judged)
        stage.note = f"margin {best.margin:.3g}, {best.failure_rate:.2%} of decisions failed"
        stage.run.log({_MARGIN: best.margin, "failure_rate": best.failure_rate})
        return Calibrated(judge.refitted(best.params), best.margin, trials)


def _search(lab: StudyLab, trained: Trained, margins: Reals, attempt: int) -> "_Judge":
    settings, method = lab.study.margin, learner(trained.recipe.model, regression=False)
    names = [n for n in method.control if settings.retrain and n not in lab.study.learn.params]
    space = {_MARGIN: margins, **{name: method.space[name] for name in names}}
    current = {**method.defaults, **trained.recipe.params}
    ladder = np.geomspace(margins.high, margins.low, min(_LADDER, settings.trials))
    first = [{**current, _MARGIN: float(m)} for m in ladder.clip(margins.low, margins.high)]
    judge = _Judge(lab, trained, attempt, space)
    search(space, judge, settings.trials, derive_seed(lab.study.seed, _MARGIN, attempt), first)
    return judge


def _refit(trained: Trained, params: Mapping[str, Param]) -> LearnedConstraint:
    return trained.refit(params=params).constraint


class _Judge:
    """Scores trials by the cost and the failures of their decisions."""

    def __init__(self, lab: StudyLab, trained: Trained, attempt: int, space: Space) -> None:
        self._lab, self._trained, self._name = lab, trained, f"margin {attempt}"
        self._instances = lab.task.instances(lab.study.margin.instances, lab.rng(_MARGIN, attempt))
        self._reference = lab.keep(
            f"{self._name} reference", lambda: reference_costs(lab, lab.task, self._instances)
        )
        self.judged: list[_Judged] = []
        name = _MARGIN + f" of attempt {attempt}" * (attempt > 1)
        self._tuning = lab.tuning(name, MARGIN_TRIAL, space)

    def __call__(self, proposals: Sequence[Proposal]) -> list[Score]:
        lab, scores = self._lab, []
        for proposal in proposals:
            judged, seconds = lab.keep(
                f"{self._name} trial {proposal.number}", partial(timed, self._judge, proposal)
            )
            self.judged.append(judged)
            lab.progress.advance("trials", len(self.judged), lab.study.margin.trials)
            trial = judged.trial
            loss = trial.mean_cost if self._reference is None else trial.cost_gap_percent
            scores.append(Score(np.inf if loss is None else loss, self._excess(judged)))
            figures = {name: getattr(trial, name) for name in _FIGURES}
            self._tuning.add(proposal, scores[-1], seconds, figures)
        return scores

    def refitted(self, params: Mapping[str, Param]) -> Trained:
        trained, lab = self._trained, self._lab
        current = {**learner(trained.recipe.model, False).defaults, **trained.recipe.params}
        if all(current.get(name) == value for name, value in params.items()):
            return trained
        name = f"{self._name} fit {sorted(params.items())}"
        constraint = lab.keep(name, lambda: lab.map(_refit, trained, [params])[0])
        recipe = replace(trained.recipe, params={**trained.recipe.params, **params})
        return replace(trained, constraint=constraint, recipe=recipe)

    def _judge(self, proposal: Proposal) -> _Judged:
        params = dict(proposal.params)
        margin = float(params.pop(_MARGIN))  # type: ignore[arg-type]
        trained = self.refitted(params)
        checked = self._lab.decide(trained.constraint, margin, self._instances)
        tally = Tally.of(checked)
        trial = MarginTrial(
            number=proposal.number,
            margin=margin,
            params=params,
            instances=tally.instances,
            unsolved=tally.unsolved,
            violations=tally.violations + tally.unchecked,
            mean_cost=tally.mean_cost,
            cost_gap_percent=cost_gap_percent(checked, self._reference),
            test_error=score(trained.constraint, trained.test)["test_error"],
        )
        costs = checked["cost"].where(checked["verified"]).to_numpy(dtype=float)
        if self._reference is None:
            return _Judged(trial, costs)
        return _Judged(trial, costs, int((np.isnan(self._reference) & ~decided(checked)).sum()))

    def _excess(self, judged: _Judged) -> float:
        """The failure rate of a trial that is not safe; 0 for one that is."""
        trial, settings = judged.trial, self._lab.study.certify
        failures = trial.unsolved + trial.violations - judged.excused
        chance = chance_to_certify(settings, failures, trial.instances - judged.excused)
        return 0.0 if chance >= _SAFE_CHANCE else failures / trial.instances

    def choice(self) -> MarginTrial:
        """Of the safest trials that cost about the least, the one with the widest margin."""
        least = min(self._excess(judged) for judged in self.judged)
        safest = [judged for judged in self.judged if self._excess(judged) == least]
        # Leaving the dear instances unsolved must not make a trial look cheap.
        costs = pd.DataFrame([judged.costs for judged in safest]).dropna(axis=1).sum(axis=1)
        room = abs(costs.min()) * self._lab.study.margin.cost_tolerance_percent / 100
        cheap = [
            j.trial for j, cost in zip(safest, costs, strict=True) if cost <= costs.min() + room
        ]
        best = min(cheap, key=lambda trial: (trial.failure_rate, -trial.margin))
        safe = "fail least often" if least else "would probably pass the certification"
        self._tuning.choose(
            best.number,
            f"it is the safest, with a margin of {shown(best.margin)}, of those within "
            f"{percent(self._lab.study.margin.cost_tolerance_percent)} of the least cost among the "
            f"{len(safest)} that {safe}",
        )
        return best
