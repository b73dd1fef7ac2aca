"""One representation for a single tree, a forest and a boosted ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.points import Label, as_points, outcome

_PAIRS_AT_ONCE = 1 << 16  # (row, tree) pairs in one step of `scores`; keeps the work in cache


@dataclass(frozen=True, eq=False)
class Leaves:
    """Leaf ``i`` of tree ``tree[i]`` holds the points with ``lower[i] < x <= upper[i]``.

    Leaves are ordered by tree. A side without a rule is infinite.
    """

    tree: np.ndarray
    node: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    value: np.ndarray

    def __len__(self) -> int:
        return len(self.tree)

    def __getitem__(self, which: np.ndarray) -> "Leaves":
        return Leaves(*(array[which] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Trees:
    """Axis-parallel trees, whose scores are ``base`` plus the sum or mean of their leaves' values.

    The nodes of all trees share the arrays. A point goes left if ``x[feature] <= threshold`` in
    float64 and in its own units: scalers, and the library's rounding of inputs to float32, are
    folded into the thresholds exactly. A classifier has one score per class, a regressor one.
    """

    n_features: int
    roots: np.ndarray  # each tree's first node
    feature: np.ndarray  # -1 at a leaf
    threshold: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray  # nodes × scores; read at leaves only
    base: np.ndarray
    average: bool  # a tree or forest, whose class scores are probabilities; False for boosting
    classes: tuple[Label, ...] | None = None
    names: tuple[str, ...] | None = None
    importances: np.ndarray | None = None
    last_wins_ties: bool = False
    float32_sums: bool = False

    @property
    def n_trees(self) -> int:
        return len(self.roots)

    @property
    def single(self) -> bool:
        """Whether this is one plain decision tree."""
        return self.average and self.n_trees == 1

    @property
    def size(self) -> int:
        """About the number of binaries: a single tree's leaves, or the distinct splits."""
        splits = self.feature >= 0
        if self.single:
            return int((~splits).sum())
        return max(1, len(np.unique(self.feature[splits] + 1j * self.threshold[splits])))

    def apply(self, points: np.ndarray) -> np.ndarray:
        """The leaf node that each row of a float array reaches in each tree, as trees × rows."""
        flat = np.ascontiguousarray(points).ravel()
        reached = np.repeat(self.roots, len(points))
        pair = np.flatnonzero(self.feature[reached] >= 0)
        node, start = reached[pair], pair % max(len(points), 1) * self.n_features
        while len(pair):
            goes_left = flat[start + self.feature[node]] <= self.threshold[node]
            node = np.where(goes_left, self.left[node], self.right[node])
            inner = self.feature[node] >= 0
            if not inner.all():
                reached[pair] = node
                pair, node, start = pair[inner], node[inner], start[inner]
        return reached.reshape(self.n_trees, len(points))

    def scores(self, x: Any) -> np.ndarray:
        """Rows × scores, added up tree by tree as the library does, so that ties fall alike."""
        points = as_points(x, self.n_features, self.names)
        precision = np.float32 if self.float32_sums else np.float64
        total = np.tile(self.base.astype(precision), (len(points), 1))
        step = max(1, _PAIRS_AT_ONCE // max(len(points), 1))
        for first in range(0, self.n_trees, step):
            some = replace(self, roots=self.roots[first : first + step])
            for nodes in some.apply(points):
                total += self.value[nodes].astype(precision, copy=False)
        return total.astype(float) / (self.n_trees if self.average else 1)

    def predict(self, x: Any) -> np.ndarray:
        return outcome(self.scores(x), self.classes, self.last_wins_ties)

    def leaves(self, low: np.ndarray | None = None, high: np.ndarray | None = None) -> Leaves:
        """The box and value of every leaf that a point within the bounds can reach."""
        unbounded = np.full(self.n_features, np.inf)
        low = -unbounded if low is None else np.asarray(low, dtype=float)
        high = unbounded if high is None else np.asarray(high, dtype=float)
        tree, node = np.arange(self.n_trees), self.roots
        lower, upper = (np.tile(side, (self.n_trees, 1)) for side in (-unbounded, unbounded))
        found = []
        while len(node):
            feature, cut, each = self.feature[node], self.threshold[node], np.arange(len(node))
            done = feature < 0
            found.append((tree[done], node[done], lower[done], upper[done]))
            floor, ceiling = lower[each, feature], upper[each, feature]
            lefts = each[~done & (cut >= low[feature]) & (cut > floor)]
            rights = each[~done & (cut < high[feature]) & (cut < ceiling)]
            parent = np.concatenate([lefts, rights])
            node = np.concatenate([self.left[node[lefts]], self.right[node[rights]]])
            tree, lower, upper = tree[parent], lower[parent], upper[parent]
            upper[np.arange(len(lefts)), feature[lefts]] = np.minimum(cut, ceiling)[lefts]
            lower[np.arange(len(lefts), len(node)), feature[rights]] = np.maximum(cut, floor)[
                rights
            ]
        tree, node, lower, upper = (np.concatenate(part) for part in zip(*found, strict=True))
        del found
        order = np.lexsort((node, tree))
        return Leaves(tree[order], node[order], lower[order], upper[order], self.value[node[order]])

    def voting(self) -> Self:
        """The same forest deciding by majority: each tree gives one vote to its likeliest class."""
        if self.classes is None or not self.average:
            raise InputError("only a forest of classification trees can vote")
        return replace(self, value=np.eye(len(self.classes))[self.value.argmax(axis=1)])


class Nodes(NamedTuple):
    """One tree as a library holds it: the root first, children numbered within the tree."""

    feature: np.ndarray  # negative at a leaf
    threshold: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray


def join(trees: Sequence[Nodes], **fields: Any) -> Trees:
    """Put trees into shared arrays. ``fields`` are the remaining fields of ``Trees``."""
    counts = [len(tree.feature) for tree in trees]
    roots = np.cumsum([0, *counts[:-1]]).astype(np.int32)
    feature, threshold, left, right, value = map(np.concatenate, zip(*trees, strict=True))
    leaf, shift = feature < 0, np.repeat(roots, counts)
    if np.isnan(threshold[~leaf]).any() or not np.isfinite(value[leaf]).all():
        raise InputError("the model has a NaN or infinite value in a leaf or threshold")
    return Trees(
        roots=roots,
        feature=np.where(leaf, -1, feature).astype(np.int32),
        threshold=np.where(leaf, 0.0, threshold),
        left=np.where(leaf, -1, left + shift).astype(np.int32),
        right=np.where(leaf, -1, right + shift).astype(np.int32),
        value=np.where(leaf[:, None], value, 0.0),
        **fields,
    )


def constant(n_features: int, value: Label, classes: tuple[Label, ...] | None = None) -> Trees:
    """A tree of one leaf, which predicts ``value`` everywhere."""
    scores = np.array([[value] if classes is None else [c == value for c in classes]], dtype=float)
    none = np.array([-1])
    return join(
        [Nodes(none, np.zeros(1), none, none, scores)],
        n_features=n_features,
        base=np.zeros(scores.shape[1]),
        average=True,
        classes=classes,
    )


def through_float32(threshold: np.ndarray) -> np.ndarray:
    """The largest float64 ``x`` with ``float32(x) <= threshold``.

    >>> float(through_float32(np.array([300.5]))[0] - 300.5) > 1e-5
    True
    """
    with np.errstate(over="ignore"):
        below = threshold.astype(np.float32)
        below = np.where(below > threshold, np.nextafter(below, np.float32(-np.inf)), below)
        middle = (below.astype(float) + np.nextafter(below, np.float32(np.inf))) / 2
        rounds_down = middle.astype(np.float32) <= threshold
    return np.where(rounds_down, middle, np.nextafter(middle, -np.inf))


def in_column(values: np.ndarray, column: int, width: int) -> np.ndarray:
    """The values of a boosted tree, which adds to one of ``width`` scores."""
    spread = np.zeros((len(values), width))
    spread[:, column] = values
    return spread
