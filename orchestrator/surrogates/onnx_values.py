"""What ONNX's operators do to one row, as affine functions of the last layer of ReLUs.

A tensor is taken as flat. Where its shape matters, the comparison with the reference shows it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.layers import Layers
from orchestrator.surrogates.onnx_graph import REAL, Node

_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}
_ALONG_A_ROW = (1, -1)  # the axes that do not run over the batch


class Origin(NamedTuple):
    """A feature, and the steps by which it became a value: ufuncs with a constant, or types."""

    feature: int
    steps: tuple[tuple[Any, float | None], ...]


@dataclass(frozen=True, eq=False)
class Values:
    """``h @ weights + bias``, where h is the layer at this ``depth``, and the features at 0."""

    weights: np.ndarray
    bias: np.ndarray
    depth: int
    origins: tuple[Origin, ...] | None = None
    """While each value stems from one feature. Trees need its roundings too."""

    def __len__(self) -> int:
        return len(self.bias)

    def take(self, places: Any) -> Self:
        places = np.arange(len(self))[places].ravel()
        origins = self.origins and tuple(self.origins[place] for place in places)
        return type(self)(self.weights[:, places], self.bias[places], self.depth, origins)

    def linear(self, weights: np.ndarray, bias: Any = 0.0) -> Self:
        if len(weights) != len(self):
            raise InputError(f"weights of shape {weights.shape} follow {len(self)} values")
        product = type(self)(self.weights @ weights, self.bias @ weights, self.depth)
        return product.stepped(np.add, bias)

    def stepped(self, operation: Any, constant: Any = None) -> Self:
        """After one arithmetic step with a constant, or without one after a cast to that type."""
        weights, bias, each = self.weights, self.bias, [None] * len(self)
        if constant is not None:
            constant = np.ravel(constant).astype(float)
            if len(constant) not in (1, len(self)):
                raise InputError(f"{len(constant)} constants meet {len(self)} values")
            bias, each = operation(bias, constant), np.broadcast_to(constant, len(self)).tolist()
            weights = (
                weights if operation in (np.add, np.subtract) else operation(weights, constant)
            )
        origins = self.origins and tuple(
            Origin(feature, (*steps, (operation, own)))
            for (feature, steps), own in zip(self.origins, each, strict=True)
        )
        return type(self)(weights, bias, self.depth, origins)


def joined(parts: Sequence[Values]) -> Values:
    known = all(part.origins for part in parts)
    origins = tuple(origin for part in parts for origin in part.origins or ()) if known else None
    weights, bias = np.hstack([p.weights for p in parts]), np.hstack([p.bias for p in parts])
    return Values(weights, bias, parts[0].depth, origins)


def applied(node: Node, read: list[Values], layers: Layers) -> Values:
    """A node's output, from the values that it reads. An activation adds to ``layers``."""
    kind, attributes, (values, *others) = node.kind, node.attributes, read
    first = isinstance(node.inputs[0], str)
    if kind == "Concat" and not node.constants and attributes["axis"] in _ALONG_A_ROW:
        return joined(read)
    if kind in ("Add", "Sub") and others and len(others[0]) == len(values):
        combine, other = _ARITHMETIC[kind], others[0]
        parts = (combine(values.weights, other.weights), combine(values.bias, other.bias))
        return Values(*parts, values.depth)
    if kind == "Sub" and not (first or others):
        return values.stepped(np.multiply, -1).stepped(np.add, node.constants[0])
    if kind in _ARITHMETIC and not others and (first or kind != "Div"):
        return values.stepped(_ARITHMETIC[kind], node.constants[0])
    result = _of_one(node, values, layers) if first and not others else None
    if result is None:
        raise InputError(
            f"its {kind} node has no exact form here. ReLU networks, linear models and tree "
            "ensembles have one, also behind a scaler"
        )
    return result


def linear_model(node: Node, values: Values) -> Values:
    """The scores of a linear model of ONNX-ML, or the one of its support vector machine."""
    attributes, weights = node.attributes, np.array(node.attributes["coefficients"])
    if not node.kind.startswith("SVM"):
        return values.linear(weights.reshape(-1, len(values)).T, attributes.get("intercepts", 0.0))
    if (kernel := attributes.get("kernel_type", "LINEAR")) != "LINEAR":
        raise InputError(
            f"its support vector machine has the kernel {kernel}, and not a linear one"
        )
    if (
        len(attributes["rho"]) > 1
        or attributes.get("one_class")
        or not attributes.get("support_vectors")
    ):
        raise InputError("its support vector machine is neither a regressor nor one of two classes")
    supports = np.reshape(attributes["support_vectors"], (-1, len(values)))
    return values.linear((weights @ supports)[:, None], attributes["rho"])


def _of_one(node: Node, values: Values, layers: Layers) -> Values | None:
    kind, attributes, constants = node.kind, node.attributes, node.constants
    if node.changes_nothing:
        return values.stepped(REAL[attributes["to"]]) if kind == "Cast" else values
    if kind == "Neg":
        return values.stepped(np.multiply, -1)
    if kind == "Scaler":
        centred = values.stepped(np.subtract, attributes.get("offset", 0))
        return centred.stepped(np.multiply, attributes.get("scale", 1)).stepped(np.float32)
    if kind in ("Gemm", "MatMul") and not attributes.get("transA"):
        weights, bias = [*constants, np.zeros(1)][:2]
        weights = weights.T if attributes.get("transB") else weights.reshape(len(weights), -1)
        return values.linear(attributes.get("alpha", 1) * weights, attributes.get("beta", 1) * bias)
    if kind == "BatchNormalization" and not attributes.get("training_mode"):
        gain, shift, mean, variance = constants
        factor = gain / np.sqrt(variance + attributes.get("epsilon", 1e-5))
        scaled = values.stepped(np.multiply, factor).stepped(np.add, shift - mean * factor)
        return replace(scaled, origins=None)
    if (
        kind in ("LinearRegressor", "SVMRegressor")
        and attributes.get("post_transform", "NONE") == "NONE"
    ):
        if len(values := linear_model(node, values)) > 1:
            raise InputError(f"it has {len(values)} outputs; fit one model for each")
        return values
    if kind in ("Relu", "LeakyRelu", "PRelu", "Clip"):
        return _activated(node, values, layers)
    places = _places(node)
    return None if places is None else values.take(places)


def _places(node: Node) -> Any:
    """Which of a row's values a node picks, if that is all that it does."""
    if node.kind == "ArrayFeatureExtractor" or (
        node.kind == "Gather" and node.attributes.get("axis") in _ALONG_A_ROW
    ):
        return node.inputs[1].ravel()
    if node.kind == "Slice" and len(node.constants) > 2 and node.inputs[3].size == 1:
        start, end, axis, step = [*(int(entry.item()) for entry in node.inputs[1:]), 1][:4]
        return slice(start, end, step) if axis in _ALONG_A_ROW else None
    return None


def _activated(node: Node, values: Values, layers: Layers) -> Values:
    """Each is made of ReLUs. One with two bends, or a leak, takes two neurons."""

    def relu(*parts: Values) -> Values:
        into = joined(parts)
        layers.linear(into.weights, into.bias)
        layers.relu()
        return Values(np.eye(len(into)), np.zeros(len(into)), into.depth + 1)

    same, negative = np.eye(len(values)), values.stepped(np.multiply, -1)
    if node.kind == "Relu":
        return relu(values)
    if node.kind != "Clip":
        leak = np.ravel(node.constants[0] if node.constants else node.attributes.get("alpha", 0.01))
        if len(leak) not in (1, len(values)):
            raise InputError(f"{len(leak)} constants meet {len(values)} values")
        return relu(values, negative).linear(np.vstack([same, -leak * same]))
    low, high = [*node.inputs[1:], None, None][:2]
    low, high = node.attributes.get("min", low), node.attributes.get("max", high)
    if low is None:
        return values if high is None else relu(negative.stepped(np.add, high)).linear(-same, high)
    if high is None:
        return relu(values.stepped(np.subtract, low)).linear(same, low)
    bends = (values.stepped(np.subtract, end) for end in (low, high))
    return relu(*bends).linear(np.vstack([same, -same]), low)
