"""Optuna chooses the planes' design, by its cost on the emulator and by its size."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from orchestrator.data.seeds import derive_seed
from orchestrator.lab.lab import StudyLab
from orchestrator.lab.tuning import timed
from orchestrator.learning.learners.space import Choice, Reals, Space
from orchestrator.learning.search import Proposal, Score, search
from orchestrator.methods.emulator.effort import is_large
from orchestrator.methods.emulator.fitting import Fitted
from orchestrator.methods.emulator.margins import Assessed
from orchestrator.methods.emulator.planes import Design, coarse_planes
from orchestrator.report.numbers import shown
from orchestrator.surrogates.pieces import LearnedLimits
from orchestrator.tracking import MARGIN_TRIAL

# Each trial takes seconds, and the usual designs are rarely beaten by much by Optuna's own.
_LEAST_TRIALS, _OWN_TRIALS = 4, 2
_LARGE_TRIALS = 2  # a few boxes gain little among many inputs, and each multiplies the work
_PIECES, _BESIDE_EQUATIONS = (1, 3, 8, 20), (1, 8)
_TOLERANCES = Reals(3e-5, 1e-3, log=True)
_USUAL = {"tolerance": 1e-4, "price_weight": 0.7}  # good on every problem of the benchmarks
_WORTH_A_DOUBLING = 4e-4  # of the cost, for twice the pieces
_PLANES_FOR_PIECES = 4  # so many doublings of the planes weigh like one of the pieces
_RISK_ALLOWED = 1.5  # times the aim, since coarse planes overstate it


def best_design(lab: StudyLab, fitted: Fitted, attempt: int) -> tuple[Design, LearnedLimits]:
    """With its coarse planes."""
    pieces, trials = _to_try(lab, fitted)
    first = [{"pieces": count, **_USUAL} for count in pieces]
    space: Space = {
        "pieces": Choice(pieces),
        "tolerance": _TOLERANCES,
        "price_weight": Reals(0.0, 1.0),
    }
    tried: list[tuple[float, float, int, Design, LearnedLimits]] = []
    tuning = lab.tuning("planes" + f" of attempt {attempt}" * (attempt > 1), MARGIN_TRIAL, space)

    def evaluate(proposals: Sequence[Proposal]) -> list[Score]:
        designs = [Design(**proposal.params) for proposal in proposals]  # type: ignore[arg-type]
        name = f"designs {attempt} from {proposals[0].number}"
        results = lab.keep(name, partial(lab.map, partial(timed, coarse_planes), fitted, designs))
        for proposal, design, (found, seconds) in zip(proposals, designs, results, strict=True):
            score, limits = _score(fitted, found), found.limits
            tried.append((score.excess, score.loss, proposal.number, design, limits))
            figures = {
                "margin": float(limits.margins.max(initial=0)),
                "mean_cost": found.cost,
                "failure_rate": found.risk + found.unsolved,
                "unsolved": found.unsolved,
            }
            tuning.add(proposal, score, seconds, figures | limits.metrics())
        return [trial.score for trial in tuning.trials[-len(proposals) :]]

    search(space, evaluate, trials, derive_seed(lab.study.seed, "designs", attempt), first)
    excess, loss, number, design, limits = min(tried)
    rivals = sum(entry[0] == excess for entry in tried)
    risk = "least above the aim" if excess else "near the aim or below it"
    tuning.choose(
        number,
        f"it has the least loss, {shown(loss, 6)}, of the {rivals} whose estimated failure rate is "
        f"{risk}. The loss is the mean cost on the emulator, plus a price on the policy's size",
    )
    return design, limits


def _to_try(lab: StudyLab, fitted: Fitted) -> tuple[tuple[int, ...], int]:
    """The numbers of pieces that could be worth their size, and the number of trials."""
    at_stake = fitted.clash.max(axis=0, initial=0).sum() * bool(lab.task.instance_columns)
    worth = _WORTH_A_DOUBLING * fitted.cost_scale * len(fitted.clash)
    pieces = tuple(n for n in _PIECES if n == 1 or at_stake > worth * np.log2(n))
    if is_large(lab.task):
        return pieces[:_LARGE_TRIALS], _LARGE_TRIALS
    if lab.study.equations.count:  # the full policy is then only a teacher and a yardstick
        pieces = tuple(n for n in pieces if n in _BESIDE_EQUATIONS)
        return pieces, len(pieces)
    return pieces, max(len(pieces) + _OWN_TRIALS, _LEAST_TRIALS)


def _score(fitted: Fitted, found: Assessed) -> Score:
    """The cost with a price on size; and the excess of risk, in whole multiples of the aim."""
    size = found.limits.metrics()
    doublings = np.log2(max(size["pieces"], 1)) + np.log2(1 + size["planes"]) / _PLANES_FOR_PIECES
    loss = np.nan_to_num(found.cost, nan=np.inf) + _WORTH_A_DOUBLING * fitted.cost_scale * doublings
    excess = max(found.unsolved + found.risk - _RISK_ALLOWED * fitted.risk, 0.0)
    return Score(loss, round(excess / fitted.risk))
