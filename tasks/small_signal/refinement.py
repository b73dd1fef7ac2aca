"""Refinement of a network: label the boundary around its decisions, and train on from there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.config import Study
from orchestrator.decisions import Tally, decide, recorded, verify
from orchestrator.seeds import derive_rng
from orchestrator.strategies.refinement import Refined
from orchestrator.surrogates import Network
from orchestrator.task import Asking, LearnedConstraint, Step, Trained, Workers, answered
from orchestrator.training import WEIGHT

from .networks import logits
from .sharpening import sharpen

_SPREADS = (0.002, 0.06)  # of the moves around a decision, as shares of each range
_CANDIDATES = 10  # drawn for each neighbour that is labelled
_FAILED_WEIGHT = 10.0
_SAME = 0.01  # decisions within this share of each range count as one


@dataclass(frozen=True)
class NetworkRefinement:
    """The common refinement's neighbours lie inward of a decision, and it refits from scratch.

    Here optima sit in corners of the box and of the secure region, so neighbours lie all round.
    """

    task: Any
    study: Study
    trained: Trained
    name: str

    def start(self) -> Refined:
        return Refined(self.trained)

    def iterate(self, state: Refined, workers: Workers) -> Asking[Step[Refined]]:
        settings, trained, rounds = self.study.refine, state.trained, state.rounds + 1
        rng = derive_rng(self.study.seed, self.name, state.rounds)
        instances = self.task.instances(settings.instances, rng)
        decisions = decide(
            workers, self.task, trained.constraint, settings.margin, self.study.solve, instances
        )
        checked, labels = yield from recorded(verify(self.task, decisions))
        if labels:
            added = yield from self._lessons(trained.constraint, labels[0], rng)
            train = pd.concat([trained.train, added], ignore_index=True)
            trained = replace(trained, train=train)
        # Once the corners have their rows, one fresh start can put more neurons there.
        seeds = [None, int(rng.integers(2**31))] if rounds == settings.rounds // 3 else [None]
        constraint, loss = min(workers.map(_train, trained, seeds), key=lambda fit: fit[1])
        tally = Tally.of(checked)
        metrics = {
            "failure_rate": tally.failures / tally.instances,
            "unsolved": tally.unsolved,
            "violations": tally.violations,
            "mean_cost": np.nan if tally.mean_cost is None else tally.mean_cost,
            "rows": len(trained.train),
            "training_loss": loss / len(trained.train),
        }
        after = Refined(replace(trained, constraint=constraint), rounds)
        return Step(after, metrics, done=rounds >= settings.rounds)

    def _lessons(
        self, constraint: LearnedConstraint, labels: pd.DataFrame, rng: np.random.Generator
    ) -> Asking[pd.DataFrame]:
        """Distinct decisions, the failed ones first, and the least certain points around them."""
        settings, inputs = self.study.refine, list(self.task.simulator.inputs)
        low, high = self.task.system.bounds_mw
        rows = labels[answered(labels)].sort_values("secure", kind="stable")
        cells = (rows[inputs] / (_SAME * constraint.ranges)).round()
        rows = rows[~cells.duplicated()][: settings.max_added]
        rows = rows.assign(**{WEIGHT: np.where(rows["secure"], 1.0, _FAILED_WEIGHT)})
        if not len(rows) or not settings.neighbours:
            return rows

        shape = (len(rows), _CANDIDATES * settings.neighbours)
        spread = np.exp(rng.uniform(*np.log(_SPREADS), (*shape, 1))) * (high - low)
        moves = spread * rng.standard_normal((*shape, len(inputs)))
        clouds = np.clip(rows[inputs].to_numpy(dtype=float)[:, None] + moves, low, high)
        distance = np.abs(logits(constraint.surrogate, clouds.reshape(-1, len(inputs)))).reshape(
            shape
        )
        order = ((4 + distance) ** 2 * rng.exponential(size=shape)).argsort(axis=1)
        chosen = np.take_along_axis(clouds, order[:, : settings.neighbours, None], axis=1)
        around = yield pd.DataFrame(chosen.reshape(-1, len(inputs)), columns=inputs)
        return pd.concat([rows, around[answered(around)]], ignore_index=True)


def _train(trained: Trained, seed: int | None) -> tuple[LearnedConstraint, float]:
    """Sharpen the present network, or with a seed one that the learner fits afresh."""
    rows, constraint = trained.train, trained.constraint
    if seed is not None:
        constraint = replace(trained.recipe, seed=seed).fit(rows)
    assert isinstance(constraint.surrogate, Network)
    weights = rows[WEIGHT].fillna(1.0).to_numpy() if WEIGHT in rows else np.ones(len(rows))
    x, y = constraint.features.values(rows), constraint.target.accepted(rows)
    network, loss = sharpen(constraint.surrogate, x, y, weights)
    return replace(constraint, surrogate=network), loss
