"""A ReLU classifier that is trained to be easy for a MILP solver.

After Venzke et al., "Neural Networks for Encoding Dynamic Security-Constrained Optimal Power Flow
to Mixed-Integer Linear Programs". The schedule is the cubic one of Zhu and Gupta, "To prune, or not
to prune".
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from orchestrator.errors import InputError
from orchestrator.estimators.layers import backward, forward, layers_of, parameter_count
from orchestrator.estimators.preparation import require, rows_to_predict, weighted_rows
from orchestrator.surrogates import relu_network
from orchestrator.surrogates.scaling import Scaling, scale_inputs

_PRUNING = (0.2, 0.7)  # the shares of training between which the sparsity rises
_LEAST_STEPS = 3000  # without `epochs`, a small table is passed over until it gives this many
_NEGLIGIBLE = 1e-6
_MEAN_RATE, _VARIANCE_RATE = 0.1, 0.001  # Adam's usual 1 − β₁ and 1 − β₂
_PRUNING_STEPS = 20  # between two prunings, each of which ranks all weights


class PrunedMLPClassifier(ClassifierMixin, BaseEstimator):
    """A ReLU network trained by Adam with weight decay, while its smallest weights are set to zero.

    Both narrow the neurons' bounds, so that fewer need a binary. Inputs are scaled to ±1 inside.

    Args:
        hidden_layer_sizes: Neurons in each hidden layer.
        sparsity: The share of the hidden layers' weights that end as zero.
        alpha: L2 penalty, on the scale of scikit-learn's ``MLPClassifier``.
        epochs: Passes over the rows; by default 100, or more on a small table.
        batch_size: Rows in a step.
        learning_rate: Adam's step size. It falls to zero once pruning has ended.
        random_state: Seeds the first weights and the order of rows.

    After fitting, ``coefs_`` and ``intercepts_`` hold the layers, for inputs in their own units.
    """

    def __init__(
        self,
        hidden_layer_sizes: Sequence[int] = (50, 50, 50),
        sparsity: float = 0.7,
        alpha: float = 0.03,
        epochs: int | None = None,
        batch_size: int = 200,
        learning_rate: float = 0.005,
        random_state: Any = None,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.sparsity = sparsity
        self.alpha = alpha
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        hidden = np.atleast_1d(self.hidden_layer_sizes).tolist()
        for width in hidden:
            require("hidden_layer_sizes", width, 1, whole=True)
        require("sparsity", self.sparsity, 0, 1)
        require("alpha", self.alpha, 0)
        require("epochs", 1 if self.epochs is None else self.epochs, 1, whole=True)
        require("batch_size", self.batch_size, 1, whole=True)
        require("learning_rate", self.learning_rate, 1e-9)
        x, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        x, y, weights = weighted_rows(x, y, sample_weight)
        self.classes_, index = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("the rows hold one class only")

        half = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0) / 2, 1.0)
        scaling = Scaling((x.min(axis=0) + x.max(axis=0)) / 2, half)
        targets = np.eye(len(self.classes_))[index][:, 1 if len(self.classes_) == 2 else 0 :]
        rows = ((x - scaling.centre) / half, targets, (weights / weights.mean())[:, None])
        shape = [x.shape[1], *hidden, targets.shape[1]]
        matrices, biases = self._train(shape, *(part.astype(np.float32) for part in rows))
        network = relu_network(matrices, biases, self.classes_.tolist())
        self.surrogate_ = scale_inputs(network, scaling)
        self.coefs_ = [matrices[0] / half[:, None], *(m.astype(float) for m in matrices[1:])]
        first = biases[0] - scaling.centre @ self.coefs_[0]
        self.intercepts_ = [first, *(bias.astype(float) for bias in biases[1:])]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The logit of the second of two classes, or one for each of more."""
        rows = rows_to_predict(self, X)
        scores = self.surrogate_.scores(rows)
        return scores[:, 1] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        rows = rows_to_predict(self, X)
        return softmax(self.surrogate_.scores(rows), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        rows = rows_to_predict(self, X)
        return self.classes_[self.surrogate_.scores(rows).argmax(axis=1)]

    def _train(
        self, shape: list[int], x: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        random = check_random_state(self.random_state)
        vectors = np.zeros((6, parameter_count(shape)), dtype=np.float32)
        theta, gradient, mean, variance, kept, decay = vectors
        batch = min(self.batch_size, len(x))
        network, slopes, masks = (layers_of(vector, shape) for vector in (theta, gradient, kept))
        for layer, penalty in zip(network, layers_of(decay, shape), strict=True):
            layer[:] = random.uniform(-1, 1, layer.shape) * math.sqrt(6 / sum(layer.shape))
            penalty[:-1] = self.alpha / self.batch_size
        kept[:] = 1
        per_epoch = math.ceil(len(x) / batch)
        epochs = self.epochs or max(100, math.ceil(_LEAST_STEPS / per_epoch))
        steps, (begin, end) = epochs * per_epoch, _PRUNING
        order = np.arange(len(x))
        for step in range(steps):
            if step % per_epoch == 0:
                random.shuffle(order)
            rows = order[step % per_epoch * batch :][:batch]
            _backpropagate(network, slopes, x[rows], targets[rows], weights[rows] / batch)
            gradient += decay * theta
            mean += _MEAN_RATE * (gradient - mean)
            variance += _VARIANCE_RATE * (gradient**2 - variance)
            done = (step + 1) / steps
            rate = self.learning_rate * min(1.0, (1 - step / steps) / (1 - end))
            variance_bias = 1 - (1 - _VARIANCE_RATE) ** (step + 1)
            rate *= math.sqrt(variance_bias) / (1 - (1 - _MEAN_RATE) ** (step + 1))
            theta -= rate * mean / (np.sqrt(variance) + 1e-8)
            if (steps - 1 - step) % _PRUNING_STEPS == 0:
                ramp = min(max((done - begin) / (end - begin), 0.0), 1.0)
                _prune(network[:-1], masks[:-1], self.sparsity * (1 - (1 - ramp) ** 3))
                # Decay drives the weights of a dead neuron into slow subnormal numbers.
                for vector, least in ((theta, _NEGLIGIBLE), (mean, 1e-15), (variance, 1e-25)):
                    vector[np.abs(vector) < least] = 0
            theta *= kept
        return [layer[:-1] for layer in network], [layer[-1] for layer in network]


def _backpropagate(
    network: list[np.ndarray],
    slopes: list[np.ndarray],
    x: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write the gradient of the weighted cross-entropy into ``slopes``."""
    values = forward(network, x)
    logits = values[-1] @ network[-1][:-1] + network[-1][-1]
    chances = expit(logits) if targets.shape[1] == 1 else softmax(logits, axis=1)
    error = chances - targets
    error = np.where(np.abs(error) > 1e-9, error, 0) * weights
    backward(network, slopes, values, error)


def _prune(layers: list[np.ndarray], masks: list[np.ndarray], sparsity: float) -> None:
    """Mask the smallest weights, ranked over all layers together."""
    if not layers or not sparsity:
        return
    sizes = np.concatenate([np.abs(layer[:-1]).ravel() for layer in layers])
    rank = math.ceil(sparsity * len(sizes)) - 1
    largest_pruned = np.partition(sizes, rank)[rank]
    for layer, mask in zip(layers, masks, strict=True):
        mask[:-1] = np.abs(layer[:-1]) > largest_pruned
