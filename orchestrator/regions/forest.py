"""A tree ensemble as votes: what each leaf adds to the label's lead over each rival."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates import Trees, read
from orchestrator.surrogates.points import class_index

_NOISE = 1e-10  # above the rounding error of a float64 sum, as a share of its largest term
_NODE = np.dtype([("cut", "f8"), ("feature", "i4"), ("left", "i4"), ("right", "i4")], align=True)


class Votes(NamedTuple):
    """A point is accepted where, for every rival, its leaves' gains add up to more than ``need``.

    Gains are never negative, and a tree that does not cover a box gains nothing.
    """

    roots: np.ndarray
    nodes: np.ndarray  # records, since a walk is as slow as its cache misses
    gain: np.ndarray  # rivals × nodes
    need: np.ndarray


@dataclass(frozen=True, eq=False)
class Forest:
    """An ensemble that is ready for many queries about one label. ``prepare`` makes it."""

    trees: Trees
    label: Any
    votes: Votes
    tie: np.ndarray
    """For each rival, the sum of gains at which the lead is zero."""

    @property
    def rule_margin(self) -> bool:
        """Whether a margin moves the rules inward, as ``embed``'s does for a single tree."""
        return self.trees.single and self.trees.classes is not None

    def need(self, margin: float) -> np.ndarray:
        if not margin or self.rule_margin:
            return self.votes.need
        trees = self.trees
        lead = margin * (trees.n_trees if trees.average else 1)
        if trees.average and trees.classes is not None:
            lead *= 2  # a vote of one half plus the margin
        return np.maximum(self.votes.need, self.tie + lead * (1 - _NOISE))


def prepare(model: Any, label: Any = None) -> Forest:
    """Read a model once. Every query takes the result in place of the model and the label.

    For a regressor, ``label`` is the accepted range ``(least, most)``; either end may be infinite.
    """
    if isinstance(model, Forest):
        if label is not None and not np.array_equal(label, model.label):
            raise InputError(f"this forest was prepared for the label {model.label!r}")
        return model
    trees = read(model)
    if not isinstance(trees, Trees):
        raise TypeError(
            f"region queries need a tree, a forest or boosted trees, not a {type(model).__name__}; "
            "use orchestrator.embed for other models"
        )
    contrast, offset, wins_ties, label = _contrast(trees, label)
    leaf = trees.feature < 0
    lead = contrast @ trees.value.T
    probabilities = trees.average and trees.classes is not None
    if probabilities:
        # Only a tie of exactly representable votes is sure to fall as `predict` lets it fall.
        inexact = np.any(trees.value * 2**20 % 1 != 0, axis=1)
        floor, noise = np.full((len(lead), trees.n_trees), -1.0), _NOISE * trees.n_trees
        lead[wins_ties] -= 2 * noise * inexact
        noises = np.where(wins_ties, -noise, noise)
    else:
        floor = np.minimum.reduceat(np.where(leaf, lead, np.inf), trees.roots, axis=1)
        size = np.maximum.reduceat(np.abs(trees.value).max(axis=1), trees.roots).sum()
        size += np.abs(trees.base).max()
        noise = size * (trees.n_trees * 2.0**-23 if trees.float32_sums else _NOISE)
        noises = np.full(len(lead), noise)
    counts = np.diff(trees.roots, append=len(leaf))
    gain = np.where(leaf, np.maximum(lead - np.repeat(floor, counts, axis=1), 0.0), 0.0)
    tie = offset - contrast @ trees.base - floor.sum(axis=1)
    nodes = np.empty(len(leaf), _NODE)
    nodes["cut"], nodes["feature"] = trees.threshold, trees.feature
    nodes["left"], nodes["right"] = trees.left, trees.right
    votes = Votes(trees.roots.astype(np.int32), nodes, np.ascontiguousarray(gain), tie + noises)
    return Forest(trees, label, votes, tie)


def _contrast(trees: Trees, label: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """Rows and offsets with ``rows @ summed scores > offsets``, and which of them win a tie."""
    if trees.classes is not None:
        winner = class_index(trees.classes, label)
        rivals = np.delete(np.arange(len(trees.classes)), winner)
        if not len(rivals):  # a model that knows one class accepts everything
            return np.ones((1, 1)), np.zeros(1), np.zeros(1, dtype=bool), trees.classes[winner]
        identity = np.eye(len(trees.classes))
        wins = (winner > rivals) if trees.last_wins_ties else (winner < rivals)
        rows = identity[winner] - identity[rivals]
        return rows, np.zeros(len(rivals)), wins, trees.classes[winner]
    try:
        least, most = (float(end) for end in label)
    except (TypeError, ValueError):
        least = most = np.nan
    if not least < most or not np.isfinite([least, most]).any():
        raise InputError(
            f"a regressor's label is the accepted range (least, most), such as (0.5, inf), "
            f"not {label!r}"
        )
    ends = np.array([least, -most]) * (trees.n_trees if trees.average else 1)
    used = np.isfinite(ends)
    return np.array([[1.0], [-1.0]])[used], ends[used], np.zeros(used.sum(), bool), (least, most)
