"""Optuna, by ask and tell in fixed batches, so that results do not depend on the workers.

Optuna's study lives in memory. The sampler is seeded for each batch, so a caller that has kept the
scores of finished batches replays the same search after a crash.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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


def search(
    space: Space,
    evaluate: Callable[[Sequence[Proposal]], Sequence[Score]],
    trials: int,
    seed: int,
    first: Sequence[Mapping[str, Param]] = (),
) -> None:
    """Minimise the loss with TPE. The trials start with those values of ``first`` that fit."""
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study()
    optuna.logging.set_verbosity(verbosity)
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
