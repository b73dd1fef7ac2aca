"""A ReLU classifier that learns by how much each row passes, where the simulator measures that.

A yes or no says on which side of the boundary a row lies, and a surplus also says how far. The
logit is that surplus, so a margin has its unit.

Several networks err in different places, most of all where rows are few. The least of their
outputs is itself a ReLU network, which keeps a margin of its own wherever they disagree.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from orchestrator.errors import InputError
from orchestrator.estimators.layers import backward, forward, layers_of, parameter_count
from orchestrator.estimators.preparation import require, rows_to_predict, weighted_rows
from orchestrator.surrogates import relu_network

_WIDE = 4.0  # a positive feature whose ends differ by this factor also enters by its logarithm
_KNOTS = 1.4  # the factor between two knots of that logarithm,
_MOST_KNOTS = 24  # unless that takes more
_ROUNDED = 0.01  # errors below this count by their square
_FAR = 0.08  # an error that stays this far from the boundary counts half
_MEAN_RATE, _VARIANCE_RATE = 0.1, 0.01  # Adam's 1 − β₁ and 1 − β₂
_NORMAL = 1e-15  # added to both moments, as subnormal numbers would be slow
_WARM_UP, _COOL_DOWN = 20, 1.05  # slopes of the step size over the training: it peaks at 5 %
_WEIGHT_DECAY = 0.02  # times the step size, apart from the gradient as in AdamW


class SurplusMLPClassifier(ClassifierMixin, BaseEstimator):
    """Fits the surplus by its absolute error. Beyond ±1 only the side counts.

    Args:
        hidden_layer_sizes: Neurons in each hidden layer. One more layer ahead of them holds the
            piecewise linear logarithms.
        caution: How many times as much an error counts if it overrates a row.
        epochs: Passes over the rows.
        batch_size: Rows in a step.
        learning_rate: Adam's largest step size. It falls to zero.
        random_state: Seeds the first weights and the order of rows.
        members: Networks that are trained apart. The lowest of their outputs counts.
    """

    def __init__(
        self,
        hidden_layer_sizes: Sequence[int] = (64, 64, 64),
        caution: float = 3.0,
        epochs: int = 100,
        batch_size: int = 256,
        learning_rate: float = 0.004,
        random_state: Any = None,
        members: int = 1,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.caution = caution
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state
        self.members = members

    def fit(self, X: Any, y: Any, sample_weight: Any = None, surplus: Any = None) -> Self:
        """``surplus`` is positive in the second class. Where it is missing, it is ±1."""
        hidden = np.atleast_1d(self.hidden_layer_sizes).tolist()
        for width in hidden:
            require("hidden_layer_sizes", width, 1, whole=True)
        require("caution", self.caution, 1e-9)
        require("epochs", self.epochs, 1, whole=True)
        require("members", self.members, 1, whole=True)
        require("batch_size", self.batch_size, 1, whole=True)
        require("learning_rate", self.learning_rate, 1e-9)
        x, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        self.classes_, index = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise InputError(
                f"Only binary classification is supported. y has {len(self.classes_)} class(es)"
            )
        measured = np.full(len(y), np.nan) if surplus is None else np.asarray(surplus, dtype=float)
        if measured.shape != y.shape:
            raise InputError(f"surplus needs one value for each of the {len(y)} rows")
        aims = np.where(np.isnan(measured), 2 * index - 1, measured.clip(-1, 1))
        x, aims, weights = weighted_rows(x, aims, sample_weight)

        into, offsets, out = _bends(x)
        inputs = np.maximum(x @ into + offsets, 0) @ out
        mean, spread = inputs.mean(axis=0), np.where(inputs.std(axis=0) > 0, inputs.std(axis=0), 1)
        rows = ((inputs - mean) / spread, aims, weights / weights.mean())
        shape, random = [len(mean), *hidden, 1], check_random_state(self.random_state)
        singles = [part.astype(np.float32) for part in rows]
        members = [self._train(shape, random, *singles) for _ in range(self.members)]
        matrices, biases = _least_of(members)
        self.surrogate_ = relu_network(
            [into, out / spread @ matrices[0], *matrices[1:]],
            [offsets, biases[0] - mean / spread @ matrices[0], *biases[1:]],
            self.classes_.tolist(),
        )
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The surplus."""
        rows = rows_to_predict(self, X)
        return self.surrogate_.scores(rows)[:, 1]

    def predict(self, X: Any) -> np.ndarray:
        passes = self.decision_function(X) > 0
        return self.classes_[passes.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _train(
        self, shape: list[int], random: Any, x: np.ndarray, aims: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        """Each layer's matrix, with its biases as the last row."""
        theta, gradient, mean, variance = np.zeros((4, parameter_count(shape)), dtype=np.float32)
        network, slopes = layers_of(theta, shape), layers_of(gradient, shape)
        for layer in network:
            layer[:-1] = random.normal(0, 1 / math.sqrt(len(layer)), layer[:-1].shape)
        batches = math.ceil(len(x) / self.batch_size)
        step, steps = 0, self.epochs * batches
        for _ in range(self.epochs):
            for rows in np.array_split(random.permutation(len(x)), batches):
                self._backpropagate(network, slopes, x[rows], aims[rows], weights[rows])
                step += 1
                mean += _MEAN_RATE * (gradient - mean) + _NORMAL
                variance += _VARIANCE_RATE * (gradient**2 - variance) + _NORMAL
                share = min(_WARM_UP * step / steps, _COOL_DOWN - _COOL_DOWN * step / steps)
                rate = self.learning_rate * share
                theta -= rate * mean / np.sqrt(variance)
                theta *= 1 - _WEIGHT_DECAY * rate
        return [layer.astype(float) for layer in network]

    def _backpropagate(
        self,
        network: list[np.ndarray],
        slopes: list[np.ndarray],
        x: np.ndarray,
        aims: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        values = forward(network, x)
        miss = values[-1] @ network[-1][:-1, 0] + network[-1][-1] - aims
        miss[(np.abs(aims) >= 1) & (miss * aims > 0)] = 0
        # An error matters by how near the boundary it reaches, from the row's side or the fit's.
        away = np.maximum(np.abs(aims + miss / 2) - np.abs(miss / 2), 0)
        error = (np.clip(miss / _ROUNDED, -1, self.caution) * weights / (1 + away / _FAR))[:, None]
        backward(network, slopes, values, error)


def _least_of(members: list[list[np.ndarray]]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The networks side by side, and then in pairs min(a, b) = a⁺ − (−a)⁺ − (a − b)⁺."""
    depths = list(zip(*members, strict=True))
    matrices = [block_diag(*(layer[:-1] for layer in layers)) for layers in depths]
    matrices[0] = np.hstack([layer[:-1] for layer in depths[0]])
    biases = [np.concatenate([layer[-1] for layer in layers]) for layers in depths]
    while (count := len(biases[-1])) > 1:
        half, each = (count + 1) // 2, np.eye(count)
        a, b = each[:, :half], each[:, -half:]
        terms = np.hstack([a, -a, a - b])
        matrices[-1], biases[-1] = matrices[-1] @ terms, biases[-1] @ terms
        matrices.append(np.kron([[1], [-1], [-1]], np.eye(half)))
        biases.append(np.zeros(half))
    return matrices, biases


def _bends(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A ReLU layer, and the sums of its neurons that give each feature and each logarithm."""
    into, offsets, sums = [], list[float](), []
    for j, (low, high) in enumerate(zip(x.min(axis=0), x.max(axis=0), strict=True)):
        span, first = (high - low) or 1.0, len(offsets)
        knots = np.array([low - span])
        if low > 0 and high > _WIDE * low:
            count = min(math.ceil(math.log(high / low, _KNOTS)), _MOST_KNOTS)
            ends = np.geomspace(low, high, count + 1)
            rises = np.diff(np.log(ends)) / np.diff(ends) * span
            knots = np.append(knots, ends[1:-1])
            sums.append((first, np.diff(rises, prepend=0)))
        sums.append((first, np.ones(1)))
        into += [np.eye(x.shape[1])[j] / span] * len(knots)
        offsets += list(-knots / span)
    out = np.zeros((len(offsets), len(sums)))
    for column, (first, weights) in enumerate(sums):
        out[first : first + len(weights), column] = weights
    return np.transpose(into), np.array(offsets), out
