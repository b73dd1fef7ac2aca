"""ReLU networks. A linear model is one without hidden layers, and Tobit has one hidden neuron."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.points import Label, as_points, outcome


@dataclass(frozen=True, eq=False)
class Network:
    """Layers ``h @ weights[i] + biases[i]``, with a ReLU after all but the last.

    The last layer gives one score per class, or a regressor's value.
    """

    weights: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]
    classes: tuple[Label, ...] | None = None
    names: tuple[str, ...] | None = None
    importances: np.ndarray | None = None

    @property
    def n_features(self) -> int:
        return self.weights[0].shape[0]

    @property
    def size(self) -> int:
        """About the number of binaries: the hidden neurons with a weight both in and out."""
        pairs = zip(self.weights, self.weights[1:], strict=False)
        return max(1, sum(int((into.any(axis=0) & out.any(axis=1)).sum()) for into, out in pairs))

    def scores(self, x: Any) -> np.ndarray:
        """Rows × scores. With two classes the logit is the second score minus the first."""
        values = as_points(x, self.n_features, self.names)
        for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
            values = np.maximum(values @ weights + biases, 0)
        return values @ self.weights[-1] + self.biases[-1]

    def predict(self, x: Any) -> np.ndarray:
        return outcome(self.scores(x), self.classes)


def relu_network(
    weights: Sequence[Any],
    biases: Sequence[Any],
    classes: Sequence[Label] | None = None,
    names: Sequence[str] | None = None,
) -> Network:
    """A network from plain arrays, each weight matrix inputs × outputs.

    Keras and scikit-learn store them so; for PyTorch pass ``layer.weight.detach().T``. Leave out a
    final sigmoid or softmax. With two ``classes``, a single output is the logit of the second.

    >>> relu_network([[[1.0, -1.0]], [[1.0], [1.0]]], [[0, 0], [0]]).predict([[-3.0]])
    array([3.])
    """
    matrices = [np.array(w, dtype=float) for w in weights]
    offsets = [np.array(b, dtype=float, ndmin=1) for b in biases]
    if not matrices or len(matrices) != len(offsets):
        raise InputError(
            f"{len(matrices)} weight matrices and {len(offsets)} biases: give one each"
        )
    for layer, (matrix, offset) in enumerate(zip(matrices, offsets, strict=True)):
        fits = matrix.ndim == 2 and offset.shape == matrix.shape[1:]
        if not fits or (layer and matrix.shape[0] != len(offsets[layer - 1])):
            raise InputError(
                f"layer {layer} has weights of shape {matrix.shape} and biases of shape "
                f"{offset.shape}; weights must be inputs × outputs (transpose PyTorch's)"
            )
        if not (np.isfinite(matrix).all() and np.isfinite(offset).all()):
            raise InputError(f"layer {layer} has a NaN or infinite weight")
    labels = None if classes is None else tuple(np.asarray(classes).tolist())
    if labels is not None and len(labels) == 2 and len(offsets[-1]) == 1:
        matrices[-1] = np.pad(matrices[-1], ((0, 0), (1, 0)))
        offsets[-1] = np.pad(offsets[-1], (1, 0))
    if len(offsets[-1]) != (1 if labels is None else len(labels)):
        raise InputError(
            f"the model has {len(offsets[-1])} outputs: a regressor must have one, "
            "and a classifier one for each of its classes"
        )
    if names is not None and len(names) != len(matrices[0]):
        raise InputError(f"{len(names)} names for {len(matrices[0])} features")
    return Network(tuple(matrices), tuple(offsets), labels, None if names is None else tuple(names))
