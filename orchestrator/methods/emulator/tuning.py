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

_CONVEX_TRIALS, _TRIALS = 4, 6  # each takes seconds, and the first ones are rarely beaten by much
_LARGE_TRIALS = 2  # a few boxes gain little among many inputs, and each multiplies the work
_PIECES = (1, 3, 8, 20)
_TOLERANCES = Reals(3e-5, 1e-3, log=True)
_USUAL = {"tolerance": 1e-4, "price_weight": 0.7}  # good on every problem of the benchmarks
_WORTH_A_DOUBLING = 2e-4  # of the cost, for twice the pieces
_PLANES_FOR_PIECES = 8  # so many doublings of the planes weigh like one of the pieces
_RISK_ALLOWED = 1.5  # times the aim, since coarse planes overstate it


def best_design(lab: StudyLab, fitted: Fitted, attempt: int) -> tuple[Design, LearnedLimits]:
    """With its coarse planes."""
    worth = _WORTH_A_DOUBLING * fitted.cost_scale
    convex = fitted.clash.max(axis=0, initial=0).sum() <= worth * len(fitted.clash)
    pieces: tuple[int, ...] = _PIECES[:1] if convex or not lab.task.instance_columns else _PIECES
    pieces = pieces[:_LARGE_TRIALS] if is_large(lab.task) else pieces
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

    first = [{"pieces": count, **_USUAL} for count in pieces]
    trials = _TRIALS if len(pieces) > 1 else _CONVEX_TRIALS
    trials = _LARGE_TRIALS if is_large(lab.task) else trials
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


def _score(fitted: Fitted, found: Assessed) -> Score:
    """The cost with a price on size; and the excess of risk, in whole multiples of the aim."""
    size = found.limits.metrics()
    doublings = np.log2(max(size["pieces"], 1)) + np.log2(1 + size["planes"]) / _PLANES_FOR_PIECES
    loss = np.nan_to_num(found.cost, nan=np.inf) + _WORTH_A_DOUBLING * fitted.cost_scale * doublings
    excess = max(found.unsolved + found.risk - _RISK_ALLOWED * fitted.risk, 0.0)
    return Score(loss, round(excess / fitted.risk))
