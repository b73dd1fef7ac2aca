"""Tune a learner by cross-validation, and fit it, with the services of a study's lab."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from orchestrator.contract.lab import Lab
from orchestrator.contract.task import Task, capabilities
from orchestrator.data.features import Features, Target
from orchestrator.data.seeds import derive_seed
from orchestrator.errors import InputError
from orchestrator.lab.tuning import Tuning, timed
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.learners import learner
from orchestrator.learning.learners.space import Space
from orchestrator.learning.search import Proposal, Score, search
from orchestrator.learning.training import Recipe, Trained, positions, score
from orchestrator.report.numbers import shown
from orchestrator.runtime.progress import Progress
from orchestrator.sections import LearnSettings, Param

_HOLDOUT_FOLDS = 5  # a single fold holds out one part in this many

_Begin = Callable[[str, str, Space], Tuning]


@dataclass(frozen=True)
class _Folds:
    recipe: Recipe
    rows: pd.DataFrame
    fold: np.ndarray


def learn(
    lab: Lab,
    task: Task,
    begin: _Begin,
    progress: Progress,
    name: str,
    rows: pd.DataFrame,
    features: Features,
    settings: LearnSettings,
) -> Trained:
    """Hold out the test rows, tune on the others, and fit the best trial on all of those."""
    target = task.target
    classes = None if target.regression else target.accepted(rows)
    # Decisions go where samples do not, so refinement may yet find a boundary.
    all_accepted = classes is not None and len(rows) and classes.all()
    if not (all_accepted and capabilities(task).draws):
        _require_enough(rows, target)
    place = positions(features.values(rows), classes, lab.rng(name, "split"))
    held = place < settings.test_share
    train, test = (rows[part].reset_index(drop=True) for part in (~held, held))
    share = (place[~held] - settings.test_share) / (1 - settings.test_share)
    fold = (share * (settings.folds if settings.folds > 1 else _HOLDOUT_FOLDS)).astype(int)
    if not len(test) or len(set(fold)) < max(settings.folds, 2):
        raise InputError(
            f"{len(rows)} rows, {len(set(place))} of them distinct, are too few for "
            f"learn.test_share = {settings.test_share} and learn.folds = {settings.folds}"
        )
    seed = derive_seed(lab.study.seed, name, "fit")
    recipe = Recipe(features, target, settings.model, dict(settings.params), seed)
    if not all_accepted:
        recipe = _with(
            recipe, _tune(lab, begin, progress, name, _Folds(recipe, train, fold), settings)
        )
    constraint = lab.keep(f"{name} fit", lambda: lab.map(_fit, train, [recipe])[0])
    return Trained(constraint, recipe, train, test)


def _require_enough(rows: pd.DataFrame, target: Target) -> None:
    if not len(rows):
        raise InputError("there are no labelled rows to learn from")
    if not target.regression and len(set(accepted := target.accepted(rows))) == 1:
        which = "all" if accepted[0] else "none"
        raise InputError(
            f"the data has only one class: {which} of the {len(rows):,} rows have "
            f"{target.column} = {target.accept}, so there is no boundary to learn. "
            "Change the task's limits or ranges, or draw more samples."
        )


def _with(recipe: Recipe, params: Mapping[str, Param]) -> Recipe:
    return replace(recipe, params={**params, **recipe.params})


def _fit(rows: pd.DataFrame, recipe: Recipe) -> LearnedConstraint:
    return recipe.fit(rows)


def _validate(folds: _Folds, job: tuple[Mapping[str, Param], int]) -> dict[str, float]:
    params, fold = job
    constraint = _with(folds.recipe, params).fit(folds.rows[folds.fold != fold])
    metrics = score(constraint, folds.rows[folds.fold == fold])
    return {**metrics, "binaries": constraint.surrogate.size}


def _loss(metrics: Mapping[str, float], settings: LearnSettings) -> float:
    error = metrics.get("mae")
    if error is None:
        error = settings.false_accept_weight * metrics["false_accepts"] + metrics["false_rejects"]
    return error + settings.size_penalty * math.log2(1 + metrics["binaries"])


def _tune(
    lab: Lab, begin: _Begin, progress: Progress, name: str, folds: _Folds, settings: LearnSettings
) -> Mapping[str, Param]:
    method = learner(settings.model, folds.recipe.target.regression)
    space = {key: values for key, values in method.space.items() if key not in settings.params}
    if not space or not settings.trials:
        return {}
    tuning = begin(name, "learning trial", space)

    def evaluate(proposals: Sequence[Proposal]) -> list[Score]:
        jobs = [(p.params, fold) for p in proposals for fold in range(settings.folds)]
        key = f"{name} trials from {proposals[0].number}"
        found = lab.keep(key, partial(lab.map, partial(timed, _validate), folds, jobs))
        results = pd.DataFrame([{**metrics, "seconds": seconds} for metrics, seconds in found])
        means = results.groupby(results.index // settings.folds).mean().to_dict("records")
        for proposal, metrics in zip(proposals, means, strict=True):
            seconds = settings.folds * metrics.pop("seconds")
            tuning.add(proposal, Score(_loss(metrics, settings)), seconds, metrics)
        progress.advance("trials", len(tuning.trials), settings.trials)
        return [trial.score for trial in tuning.trials[-len(proposals) :]]

    seed = derive_seed(lab.study.seed, name, "search")
    search(space, evaluate, settings.trials, seed, first=[method.defaults])
    best = min(tuning.trials, key=lambda trial: trial.score.loss)
    error = "mean absolute error" if folds.recipe.target.regression else "share of misjudged rows"
    tuning.choose(
        best.proposal.number,
        f"it has the least loss, {shown(best.score.loss)}, which is the {error} in cross-validation"
        + ", with false accepts weighted" * (settings.false_accept_weight != 1)
        + ", plus a price on its size" * bool(settings.size_penalty),
    )
    return best.proposal.params
