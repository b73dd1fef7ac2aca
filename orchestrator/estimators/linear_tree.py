"""A regression tree with logistic splits and linear leaves.

After Rajabdorri et al., "Data-driven Estimation of Under Frequency Load Shedding after Outages in
Small Power Systems".
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import validate_data

from orchestrator.errors import InputError
from orchestrator.estimators.newton import minimise
from orchestrator.estimators.preparation import (
    distinct_rows,
    require,
    rows_to_predict,
    standardised,
    weighted_rows,
)
from orchestrator.surrogates import LinearTree
from orchestrator.surrogates.scaling import scale_inputs

_CUTS = 64  # candidates across the target's range, where no step is given


@dataclass(frozen=True, eq=False)
class _Split:
    gain: float  # the fall in absolute error
    cut: float
    plane: np.ndarray
    sides: tuple[np.ndarray, np.ndarray]  # the rows routed left and right


class LinearTreeRegressor(RegressorMixin, BaseEstimator):
    """Each split is a logistic regression on ``y >= c``, and each leaf a least-squares fit.

    ``c`` is chosen for the least absolute error of the two leaves, each fitted to the rows that
    the split routes to it. The leaf with most to gain is split first.

    Args:
        max_leaf_nodes: The most leaves. Each takes one binary in a MILP.
        min_samples_leaf: The least total weight of the rows in a leaf.
        step: The spacing of the candidates for ``c``; by default 1/64 of the target's range.
        floor: If the least target is this value, the root separates ``y > floor`` and its
            negative side predicts exactly the floor. None for an ordinary root.
        alpha: L2 penalty of the logistic regressions, on standardised features.
        first_cut: Fixes the first ``c`` that would be searched for, as a share of the target's
            range. The search looks one split ahead; a tuner can judge ``c`` by the whole tree.

    After fitting, ``cuts_`` holds each split's ``c`` in order, and ``surrogate_`` the tree.
    """

    def __init__(
        self,
        max_leaf_nodes: int = 3,
        min_samples_leaf: int = 20,
        step: float | None = None,
        floor: float | None = 0.0,
        alpha: float = 1.0,
        first_cut: float | None = None,
    ) -> None:
        self.max_leaf_nodes = max_leaf_nodes
        self.min_samples_leaf = min_samples_leaf
        self.step = step
        self.floor = floor
        self.alpha = alpha
        self.first_cut = first_cut

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        require("max_leaf_nodes", self.max_leaf_nodes, 1, whole=True)
        require("min_samples_leaf", self.min_samples_leaf, 1, whole=True)
        require("alpha", self.alpha, 1e-9)
        if self.first_cut is not None:
            require("first_cut", self.first_cut, 0, 1)
        if self.floor is not None:
            require("floor", self.floor, -np.finfo(float).max)
        x, y = validate_data(self, X, y, y_numeric=True, dtype=float)
        x, y, weights = distinct_rows(*weighted_rows(x, y, sample_weight))
        design, scaling = standardised(x, weights)
        data = _Rows(design, y, weights, self.alpha, self.min_samples_leaf, self._candidates(y))

        first = data
        if self.first_cut is not None:
            first = replace(data, candidates=np.array([y.min() + self.first_cut * np.ptp(y)]))

        everything = np.arange(len(y))
        planes, left, right = [data.least_squares(everything)[0]], [-1], [-1]
        at_floor = self.floor is not None and y.min() == self.floor < y.max()
        root = data.split(everything, y > y.min(), y.min()) if at_floor else None
        splits = {0: root or first.best_split(everything)} if self.max_leaf_nodes > 1 else {}
        self.cuts_ = []
        while options := {node: split for node, split in splits.items() if split}:
            node = max(options, key=lambda node: options[node].gain)
            split = options[node]
            del splits[node]
            planes[node], left[node], right[node] = split.plane, len(planes), len(planes) + 1
            planes += [data.least_squares(side)[0] for side in split.sides]
            left, right = [*left, -1, -1], [*right, -1, -1]
            self.cuts_.append(float(split.cut))
            if split is root:
                planes[1] = np.append(np.zeros(x.shape[1]), y.min())
            if left.count(-1) >= self.max_leaf_nodes:
                break
            if split is not root:
                splits[left[node]] = data.best_split(split.sides[0])
            splits[right[node]] = (first if split is root else data).best_split(split.sides[1])

        table = np.array(planes)
        tree = LinearTree(table[:, :-1], table[:, -1], np.array(left), np.array(right))
        self.surrogate_ = scale_inputs(tree, scaling)
        return self

    def predict(self, X: Any) -> np.ndarray:
        rows = rows_to_predict(self, X)
        return self.surrogate_.predict(rows)

    def _candidates(self, y: np.ndarray) -> np.ndarray:
        if self.step is None:
            return np.linspace(y.min(), y.max(), _CUTS + 1)[1:]
        require("step", self.step, np.finfo(float).tiny)
        if np.ptp(y) / self.step > 1e6:
            raise InputError(f"step {self.step} gives more than a million candidates for a split")
        return self.step * np.arange(np.ceil(y.min() / self.step), y.max() / self.step + 1)


@dataclass(frozen=True, eq=False)
class _Rows:
    design: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    alpha: float
    min_weight: float
    candidates: np.ndarray

    def least_squares(self, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """A leaf's coefficients, and its absolute error."""
        x, y, weights = self.design[rows], self.y[rows], self.weights[rows]
        weighted = x.T * weights
        plane = np.linalg.lstsq(weighted @ x, weighted @ y, rcond=1e-12)[0]
        return plane, float(weights @ np.abs(x @ plane - y))

    def best_split(self, rows: np.ndarray) -> _Split | None:
        """None if no split lowers the error."""
        y, best, start = self.y[rows], None, None
        below, firsts = np.unique(np.searchsorted(np.sort(y), self.candidates), return_index=True)
        error = self.least_squares(rows)[1]
        for cut in self.candidates[firsts[(below > 0) & (below < len(y))]]:
            split = self.split(rows, y >= cut, cut, error, start)
            if split:
                start = split.plane
                if split.gain > (best.gain if best else 1e-9 * (self.weights[rows] @ np.abs(y))):
                    best = split
        return best

    def split(
        self,
        rows: np.ndarray,
        high: np.ndarray,
        cut: float,
        error: float = np.inf,
        start: np.ndarray | None = None,
    ) -> _Split | None:
        """The logistic regression on ``high``, or None if it leaves a side too light."""
        x, weights = self.design[rows], self.weights[rows]
        penalty = np.append(np.full(x.shape[1] - 1, self.alpha), 0)

        def loss(plane: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            logit = x @ plane
            chance = expit(logit)
            cost = np.maximum(logit, 0) - high * logit - np.log(np.maximum(chance, 1 - chance))
            gradient = (weights * (chance - high)) @ x + penalty * plane
            hessian = (x.T * (weights * chance * (1 - chance))) @ x + np.diag(penalty)
            return weights @ cost + penalty @ plane**2 / 2, gradient, hessian

        plane = minimise(loss, np.zeros(x.shape[1]) if start is None else start)
        goes_right = x @ plane > 0
        sides = rows[~goes_right], rows[goes_right]
        if min(self.weights[side].sum() for side in sides) < self.min_weight:
            return None
        return _Split(error - sum(self.least_squares(side)[1] for side in sides), cut, plane, sides)
