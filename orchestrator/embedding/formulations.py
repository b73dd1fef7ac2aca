"""Chooses a formulation, and turns its scores into a label's constraint or a regressor's value."""

import math
from dataclasses import dataclass

import numpy as np

from orchestrator.embedding.big_m import big_m
from orchestrator.embedding.boxes import Boxes, is_classification_tree, leaf_boxes
from orchestrator.embedding.cells import keep_apart
from orchestrator.embedding.domain import GAP, Domain
from orchestrator.embedding.encoding import Encoding, Score
from orchestrator.embedding.hull import hull
from orchestrator.embedding.oblique import oblique_big_m, oblique_hull
from orchestrator.embedding.path import path
from orchestrator.embedding.relu import relu
from orchestrator.embedding.shared import shared
from orchestrator.surrogates import LinearTree, Network, Surrogate, Trees

_FOR_TREES = {"shared": shared, "hull": hull, "big_m": big_m, "path": path}
_FOR_LINEAR_TREES = {"hull": oblique_hull, "big_m": oblique_big_m}
_EXACT_STEP = 2.0**-10  # sums of multiples of this are free of rounding, so their ties are real
_FEW_TREES = 40  # up to here a hull for each tree is the faster, and beyond it shared thresholds


def formulations(surrogate: Surrogate) -> tuple[str, ...]:
    """The names that suit this surrogate, the default first."""
    if isinstance(surrogate, Network):
        return ("big_m", "interval")
    if isinstance(surrogate, LinearTree):
        return tuple(_FOR_LINEAR_TREES)
    if surrogate.single:
        return ("hull", "big_m", "path")
    best = ("hull", "shared") if surrogate.n_trees <= _FEW_TREES else ("shared", "hull")
    return (*best, "big_m", "path")


@dataclass(frozen=True, eq=False)
class Promise:
    """What a block guarantees: that class ``winner`` is predicted, or with None the value."""

    surrogate: Surrogate
    formulation: str
    winner: int | None
    margin: float
    scale: np.ndarray  # the ranges of which a single tree's margin is a share

    @property
    def lead(self) -> float:
        """By how much the winner's score must exceed every other."""
        vote = isinstance(self.surrogate, Trees) and self.surrogate.average
        return 2 * self.margin if vote else self.margin

    def encode(self, encoding: Encoding, domain: Domain) -> Score | None:
        """Add the rows. For a regressor, return its value."""
        surrogate = self.surrogate
        if isinstance(surrogate, Trees) and is_classification_tree(surrogate):
            boxes = leaf_boxes(surrogate, domain, self.winner, self.margin * self.scale)
            if len(boxes.leaves):
                self._choose(encoding, boxes)
            else:
                encoding.forbid()
            return None
        if not domain.span.any():
            return self._evaluate(encoding, domain.low)
        scores = self._scores(encoding, domain)
        if self.winner is None:
            return scores[0]
        for rival, score in zip(self._rivals(), scores, strict=True):
            self._require_lead(encoding, score, rival, domain.caution)
        return None

    def _choose(self, encoding: Encoding, boxes: Boxes) -> np.ndarray:
        """Add the choice of one leaf in each tree, and return the leaves' columns."""
        columns = _FOR_TREES[self.formulation](encoding, boxes)
        if boxes.trees.n_trees > 1 and self.formulation != "shared":
            keep_apart(encoding, boxes.leaves, boxes.domain, columns, boxes.by_tree())
        encoding.choice = boxes, columns
        return columns

    def _rivals(self) -> list[int]:
        return [k for k in range(len(self.surrogate.classes or ())) if k != self.winner]

    def _contrast(self) -> np.ndarray:
        """Maps the surrogate's scores to the winner's lead over each rival."""
        if self.winner is None:
            return np.ones((1, 1))
        identity = np.eye(len(self.surrogate.classes or ()))
        return identity[:, [self.winner]] - identity[:, self._rivals()]

    def _evaluate(self, encoding: Encoding, point: np.ndarray) -> Score | None:
        """With every input known, ``predict`` settles the matter and no gap is needed."""
        values = self.surrogate.scores(point)[0] @ self._contrast()
        if self.winner is None:
            return _constant(values[0])
        if not self.predicts_label(point) or (self.margin > 0 and np.any(values < self.lead)):
            encoding.forbid()
        return None

    def predicts_label(self, point: np.ndarray) -> bool:
        classes = self.surrogate.classes or ()
        return bool(self.surrogate.predict(point)[0] == classes[self.winner or 0])

    def _scores(self, encoding: Encoding, domain: Domain) -> list[Score]:
        surrogate, contrast = self.surrogate, self._contrast()
        if isinstance(surrogate, Network):
            return relu(encoding, surrogate, domain, contrast, self.formulation == "big_m")
        if isinstance(surrogate, LinearTree):
            return [_FOR_LINEAR_TREES[self.formulation](encoding, surrogate, domain)]
        boxes = leaf_boxes(surrogate, domain)
        if not all(len(members) for members in boxes.by_tree()):
            encoding.forbid()
            return [_constant(0.0)] * contrast.shape[1]
        columns = self._choose(encoding, boxes)
        share = 1 / surrogate.n_trees if surrogate.average else 1.0
        values = share * boxes.leaves.value @ contrast
        firsts = [members[0] for members in boxes.by_tree()]
        least, most = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
        base = share * surrogate.base @ contrast
        low, high = base + least.sum(axis=0), base + most.sum(axis=0)
        weights = values - least[boxes.leaves.tree]  # one leaf a tree is chosen
        return [Score(columns, w, a, a, b) for w, a, b in zip(weights.T, low, high, strict=True)]

    def _require_lead(self, encoding: Encoding, score: Score, rival: int, caution: int) -> None:
        surrogate, width = self.surrogate, score.high - score.low
        gap = caution * GAP * width
        if isinstance(surrogate, Trees) and surrogate.float32_sums:
            gap += 1e-6 * max(1.0, abs(score.low), abs(score.high))
        last_wins = isinstance(surrogate, Trees) and surrogate.last_wins_ties
        wins_ties = ((self.winner or 0) > rival) == last_wins
        needed = max(self.lead, gap)
        if step := _vote_step(surrogate):
            votes = max(math.ceil(self.lead / step - 1e-9), 0 if wins_ties else 1)
            needed = step * votes - step / 4
        elif width == 0 and score.low == 0 and not wins_ties:
            needed = math.inf
        if score.high < needed:
            encoding.forbid()
        elif score.low < needed:
            size = np.abs(score.weights).max()
            encoding.row(score.columns, score.weights / size, low=(needed - score.constant) / size)


def _constant(value: float) -> Score:
    return Score(np.zeros(0, dtype=int), np.zeros(0), value, value, value)


def _vote_step(surrogate: Surrogate) -> float:
    """The step in which a forest's lead moves if its sums are exact, as with pure leaves; or 0."""
    if not (isinstance(surrogate, Trees) and surrogate.average):
        return 0.0
    steps = surrogate.value / _EXACT_STEP
    if np.any(steps != np.round(steps)):
        return 0.0
    return float(np.gcd.reduce(steps.astype(int), axis=None)) * _EXACT_STEP / surrogate.n_trees
