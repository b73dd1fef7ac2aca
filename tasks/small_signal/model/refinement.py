"""Refinement of a network: label the boundary around its decisions, and train on from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit

from orchestrator.data.features import answered
from orchestrator.data.seeds import derive_rng
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import WEIGHT, Recipe, Trained
from orchestrator.methods.classifier.refinement import Refined, Refinement
from orchestrator.runtime.asking import Asking, Workers
from orchestrator.surrogates import Network
from orchestrator.task import Step

from .networks import logits, shifted
from .sharpening import sharpen

if TYPE_CHECKING:
    from ..task import SmallSignal

_NEAREST, _FURTHEST = 0.002, 0.06  # the spread of moves around a decision, as shares of each range
LOGIT_PER_MW = 4.0
_FAILED_WEIGHT = 10.0
_WIDEST = 50  # the paper's layers, and the end of the search space
_SAME = 0.01  # decisions within this share of each range count as one
_NEIGHBOURS = 16  # rows through which a slope is fitted
_LEAST_SLOPE = 1e-4  # of the damping ratio, for each MW
_FAR_MW = 1e3
_OVERSHOOT = 0.2  # of each range on either side, so that many clipped draws lie on a bound
_DRAWS = (5, 25, 100)  # for each point kept: near a decision, between two, and anywhere


class NetworkRefinement(Refinement):
    """Trains the logit towards ``LOGIT_PER_MW`` times the clearance, so a margin is a distance.

    Labels and training centre on the logit ``refine.margin``, since the policy decides near there.
    The common refinement labels only inward of a decision, and refits from scratch on yes or no.
    """

    task: "SmallSignal"

    def iterate(self, state: Refined, workers: Workers) -> Asking[Step[Refined]]:
        settings, trained, rounds = self.study.refine, state.trained, state.rounds + 1
        rng = derive_rng(self.study.seed, self.name, state.rounds)
        instances = self.task.instances(settings.instances, rng)
        tally, labels = yield from self._check(trained.constraint, instances, workers)
        if labels:
            added = yield from self._boundary(trained.constraint, labels[0], rng)
            train = pd.concat([trained.train, added], ignore_index=True)
            trained = replace(trained, train=train)
        # Once the corners have their rows, one fresh start can put more neurons there.
        starts = [None, self._wider(trained, rng)] if rounds == settings.rounds // 3 else [None]
        late = rounds > (settings.rounds + 1) // 2
        training = _Training(trained, self.task.settings.min_damping, settings.margin, late)
        constraint, _ = min(workers.map(_train, training, starts), key=lambda fit: fit[1])
        metrics = tally.metrics() | {"rows": len(trained.train)}
        after = Refined(replace(trained, constraint=constraint), rounds)
        return Step(after, metrics, done=rounds >= settings.rounds)

    def _wider(self, trained: Trained, rng: np.random.Generator) -> Recipe:
        """Tuning sized the network to classify, and placing the boundary within 1 MW takes more."""
        params = dict(trained.recipe.params)
        width = params.get("width")
        if isinstance(width, int) and "width" not in self.study.learn.params:
            params["width"] = min(2 * width, _WIDEST)
        return replace(trained.recipe, params=params, seed=int(rng.integers(2**31)))

    def _boundary(
        self, constraint: LearnedConstraint, labels: pd.DataFrame, rng: np.random.Generator
    ) -> Asking[pd.DataFrame]:
        """Distinct decisions, the failed ones first, and points on the learned boundary."""
        settings, inputs = self.study.refine, list(self.task.simulator.inputs)
        rows = labels.sort_values("secure", kind="stable")
        cells = (rows[inputs] / (_SAME * constraint.ranges)).round()
        rows = rows[~cells.duplicated()][: settings.max_added]
        rows = rows.assign(**{WEIGHT: np.where(rows["secure"], 1.0, _FAILED_WEIGHT)})
        if not len(rows) or not settings.neighbours:
            return rows
        centres, bounds = rows[inputs].to_numpy(dtype=float), self.task.system.bounds_mw
        assert isinstance(constraint.surrogate, Network)
        network = shifted(constraint.surrogate, -settings.margin)
        points = _probes(network, centres, bounds, settings.neighbours, rng)
        around = yield pd.DataFrame(points, columns=inputs)
        return pd.concat([rows, around[answered(around)]], ignore_index=True)


def _probes(
    network: Network, decisions: np.ndarray, bounds: np.ndarray, each: int, rng: np.random.Generator
) -> np.ndarray:
    """``each`` points a decision, where the network is least sure, from three sources in turn.

    Common optima are corners of the secure region, and rare ones lie on the edges between them. The
    rest of the boundary matters since the MILP finds any place where the network is too generous.
    """
    (low, high), count = bounds, len(decisions) * each

    def shaken(points: np.ndarray) -> np.ndarray:
        spread = np.exp(rng.uniform(np.log(_NEAREST), np.log(_FURTHEST), (len(points), 1)))
        return rng.normal(points, spread * (high - low))

    def near(size: int) -> np.ndarray:
        return shaken(rng.choice(decisions, size))

    def between(size: int) -> np.ndarray:
        one, other = rng.choice(decisions, (2, size))
        return shaken(one + rng.random((size, 1)) * (other - one))

    def anywhere(size: int) -> np.ndarray:
        return low + rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, (size, len(low))) * (high - low)

    chosen = []
    for turn, source in enumerate((near, between, anywhere)):
        size = len(range(turn, count, 3))
        points = source(size * _DRAWS[turn]).clip(low, high)
        chosen.append(points[np.abs(logits(network, points)).argsort(kind="stable")[:size]])
    return np.vstack(chosen)


@dataclass(frozen=True)
class _Training:
    trained: Trained
    min_damping: float
    level: float
    """The logit at which the fit is closest."""
    late: bool


def _train(training: _Training, fresh: Recipe | None) -> tuple[LearnedConstraint, float]:
    """Sharpen the present network, or one that the recipe fits afresh."""
    rows, constraint = training.trained.train, training.trained.constraint
    if fresh is not None:
        constraint = fresh.fit(rows)
    assert isinstance(constraint.surrogate, Network)
    weights = rows[WEIGHT].fillna(1.0).to_numpy() if WEIGHT in rows else np.ones(len(rows))
    clearance = clearance_mw(rows, constraint.features.columns, training.min_damping)
    network, loss = sharpen(
        shifted(constraint.surrogate, -training.level),
        constraint.features.values(rows),
        expit(LOGIT_PER_MW * clearance - training.level),
        weights,
        regrow=True,
        gently=training.late,
    )
    return replace(constraint, surrogate=shifted(network, training.level)), loss


def clearance_mw(rows: pd.DataFrame, inputs: Sequence[str], min_damping: float) -> np.ndarray:
    """About how many MW each labelled dispatch is inside the secure region; negative outside.

    Each margin is divided by its slope, and the least counts. Unlike a yes or no, this says how far
    the boundary is, which places it with far fewer rows and gives the logit a unit.
    """
    clearance = rows["static_margin_mw"].to_numpy(dtype=float, na_value=np.nan, copy=True)
    known = np.isfinite(clearance)
    if "min_damping" in rows and known.sum() > _NEIGHBOURS:
        damping = rows["min_damping"][known].to_numpy(dtype=float)
        slope = _local_slopes(rows[list(inputs)][known].to_numpy(dtype=float), damping)
        clearance[known] = np.minimum(clearance[known], (damping - min_damping) / slope)
    unexplained = ~rows["secure"].to_numpy(dtype=bool) & ~(clearance < 0)
    return np.where(unexplained, -_FAR_MW, clearance.clip(-_FAR_MW, _FAR_MW))


def _local_slopes(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The steepness of a plane through each point's neighbours. Modes differ in it fiftyfold."""
    from scipy.spatial import KDTree

    nearest = KDTree(points).query(points, _NEIGHBOURS)[1]
    steps, changes = points[nearest] - points[:, None], values[nearest] - values[:, None]
    across = steps.swapaxes(1, 2)
    gradient = np.linalg.solve(
        across @ steps + 1e-6 * np.eye(points.shape[1]), across @ changes[:, :, None]
    )
    return np.maximum(np.linalg.norm(gradient, axis=(1, 2)), _LEAST_SLOPE)
