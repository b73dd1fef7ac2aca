"""Fitting a surrogate to labelled rows, and measuring it on rows that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.data.features import Features, Target
from orchestrator.learning.constraint import Cuts, LearnedConstraint
from orchestrator.learning.learners import learner
from orchestrator.sections import Param
from orchestrator.surrogates.trees import Trees

WEIGHT = "weight"  # an optional column of the training rows; a missing value counts as 1
SURPLUS = "surplus"  # another: by how much the row passes, for a learner that can use that


@dataclass(frozen=True)
class Recipe:
    """Everything but the rows that decides what a fit gives."""

    features: Features
    target: Target
    model: str
    params: Mapping[str, Param]
    seed: int
    sliver: float = 0.0
    """Between tangent cuts and a curved boundary lie slivers. A tree can only reject one along with
    a whole box, which some instances need, so rejected rows this close to a cut are left out."""

    def fit(self, rows: pd.DataFrame, cuts: Cuts | None = None) -> LearnedConstraint:
        """The surrogate learns from the rows that the cuts let through."""
        cuts = Cuts.none(len(self.features.columns)) if cuts is None else cuts
        if self.sliver:
            slack = cuts.slack(rows[list(self.features.columns)].to_numpy(dtype=float))
            rows = rows[self.target.accepted(rows) | (slack < 0) | (slack > self.sliver)]
        method = learner(self.model, self.target.regression)
        x, y = self.features.values(rows), self.target.values(rows)
        inside = cuts.slack(rows[list(self.features.columns)].to_numpy(dtype=float)) >= 0
        weights = rows[WEIGHT].fillna(1.0).to_numpy(dtype=float)[inside] if WEIGHT in rows else None
        surplus = None
        if SURPLUS in rows.select_dtypes("number"):
            surplus = rows[SURPLUS].to_numpy(dtype=float, na_value=np.nan)[inside]
        surrogate = method.fit(x[inside], y[inside], self.params, self.seed, weights, surplus)
        low, high = x.min(axis=0), x.max(axis=0)
        return LearnedConstraint(
            self.features, self.target, surrogate, low, high, cuts, method.max_margin
        )


@dataclass(frozen=True)
class Trained:
    """A learned constraint, with what it takes to fit it again and to test it."""

    constraint: LearnedConstraint
    recipe: Recipe
    train: pd.DataFrame
    test: pd.DataFrame

    def metrics(self) -> dict[str, float]:
        """The test metrics, and the size of the constraint."""
        size = {"binaries": self.constraint.surrogate.size, "cuts": len(self.constraint.cuts)}
        return {**score(self.constraint, self.test), **size}

    def refit(
        self,
        added: pd.DataFrame | None = None,
        params: Mapping[str, Param] | None = None,
        cuts: Cuts | None = None,
    ) -> "Trained":
        """Fit again with more rows, changed hyperparameters or other cuts."""
        recipe = replace(self.recipe, params={**self.recipe.params, **(params or {})})
        train = self.train
        if added is not None and len(added):
            train = pd.concat([train, added], ignore_index=True)
        constraint = recipe.fit(train, self.constraint.cuts if cuts is None else cuts)
        return Trained(constraint, recipe, train, self.test)


def accepts_everything(constraint: object) -> bool:
    """Whether it is one accepted leaf without a cut, as accepted rows alone give."""
    if not isinstance(constraint, LearnedConstraint) or constraint.target.regression:
        return False
    surrogate = constraint.surrogate
    bare = isinstance(surrogate, Trees) and len(surrogate.left) == 1 and not len(constraint.cuts)
    return bare and bool(surrogate.predict(constraint.low[None])[0])


def score(constraint: LearnedConstraint, rows: pd.DataFrame) -> dict[str, float]:
    """Errors on labelled rows. ``false_accepts`` and ``false_rejects`` are shares of all rows."""
    truth, predicted = constraint.target.values(rows), constraint.predict(rows)
    if constraint.target.regression:
        errors = predicted - truth
        return {
            "mae": float(np.abs(errors).mean()),
            "rmse": float(np.sqrt(np.mean(errors**2))),
            "bias": float(errors.mean()),
        }
    right = predicted == truth
    return {
        "accuracy": float(right.mean()),
        "balanced_accuracy": float(np.mean([right[truth == c].mean() for c in np.unique(truth)])),
        "test_error": float(1 - right.mean()),
        "false_accepts": float(np.mean(predicted & ~truth)),
        "false_rejects": float(np.mean(~predicted & truth)),
    }


def positions(x: np.ndarray, y: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """A random place in (0, 1) for each row; any interval of places is a fair share of the rows.

    Rows with equal features get the same place, so that no split leaks a copy. With labels ``y``,
    each class is spread evenly.
    """
    # Features that are sums of the same terms in another order differ in their last bits.
    _, first, group = np.unique(
        x.astype(np.float32), axis=0, return_index=True, return_inverse=True
    )
    classes = np.zeros(len(first)) if y is None else y[first]
    places = np.empty(len(first))
    for value in np.unique(classes):
        members = np.flatnonzero(classes == value)
        places[members] = (rng.permutation(len(members)) + 0.5) / len(members)
    return places[group.ravel()]
