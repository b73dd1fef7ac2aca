"""Optuna, by ask and tell in fixed batches, so that results do not depend on the workers.

Optuna's study lives in memory. The sampler is seeded for each batch, so a caller that has kept the
scores of finished batches replays the same search after a crash.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from orchestrator.data.seeds import derive_seed
from orchestrator.learning.learners.space import Choice, Integers, Reals, Space
from orchestrator.sections import Param

BATCH = 4


@dataclass(frozen=True)
class Proposal:
    number: int
    params: Mapping[str, Param]


@dataclass(frozen=True)
class Score:
    loss: float
    excess: float = 0.0
    """By how much the trial breaks its constraint; 0 or less is feasible."""


@dataclass(frozen=True)
class Trial:
    proposal: Proposal
    score: Score
    start: float
    """In seconds since 1970."""
    seconds: float
    metrics: Mapping[str, float | None]


def search(
    space: Space,
    evaluate: Callable[[Sequence[Proposal]], Sequence[Score]],
    trials: int,
    seed: int,
    first: Sequence[Mapping[str, Param]] = (),
) -> None:
    """Minimise the loss with TPE. The trials start with those values of ``first`` that fit."""
    import optuna

    study = _new_study()
    distributions = {name: _distribution(values) for name, values in space.items()}
    for params in first:
        study.enqueue_trial({k: v for k, v in params.items() if k in space and _holds(space[k], v)})
    for start in range(0, trials, BATCH):
        study.sampler = optuna.samplers.TPESampler(
            seed=derive_seed(seed, start), n_startup_trials=BATCH
        )
        asked = [study.ask(distributions) for _ in range(min(BATCH, trials - start))]
        scores = evaluate([Proposal(trial.number, dict(trial.params)) for trial in asked])
        for trial, score in zip(asked, scores, strict=True):
            trial.set_constraint("excess", score.excess)
            study.tell(trial, score.loss)


def store(path: Path, name: str, space: Space, trials: Sequence[Trial], chosen: int | None) -> None:
    """Add a finished search to a file of Optuna's journal storage."""
    from optuna.storages import JournalStorage
    from optuna.storages.journal import JournalFileBackend
    from optuna.trial import create_trial

    study = _new_study(study_name=name, storage=JournalStorage(JournalFileBackend(str(path))))
    for trial in trials:
        params = dict(trial.proposal.params)
        stored = create_trial(
            value=trial.score.loss,
            params=params,
            distributions={key: _distribution(space[key]) for key in params},
            user_attrs={**trial.metrics, "chosen": trial.proposal.number == chosen},
            constraints={"excess": float(trial.score.excess)},
        )
        stored.datetime_start = datetime.fromtimestamp(trial.start)
        stored.datetime_complete = datetime.fromtimestamp(trial.start + trial.seconds)
        study.add_trial(stored)


def _new_study(**options: Any) -> Any:
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(**options)
    optuna.logging.set_verbosity(verbosity)
    return study


def _holds(values: Integers | Reals | Choice, value: Param) -> bool:
    if isinstance(values, Choice):
        return value in values.options
    return isinstance(value, int | float) and values.low <= value <= values.high


def _distribution(values: Integers | Reals | Choice) -> Any:
    from optuna import distributions

    if isinstance(values, Choice):
        return distributions.CategoricalDistribution(values.options)
    if isinstance(values, Integers):
        return distributions.IntDistribution(values.low, values.high, log=values.log)
    return distributions.FloatDistribution(values.low, values.high, log=values.log)
