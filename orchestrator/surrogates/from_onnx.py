"""Reads an ONNX graph that is a chain: a ReLU network, a linear model or an ensemble of trees."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import numpy_helper

from orchestrator.errors import InputError
from orchestrator.surrogates.layers import Layers
from orchestrator.surrogates.onnx_trees import class_labels, read_trees
from orchestrator.surrogates.points import Label
from orchestrator.surrogates.storage import Surrogate

_REAL = {onnx.TensorProto.FLOAT: np.float32, onnx.TensorProto.DOUBLE: np.float64}
_SHAPING = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "Dropout")
_ENDINGS = {"Sigmoid": "sigmoid", "Softmax": "softmax", "LogSoftmax": "softmax"}
# What skl2onnx puts behind a classifier's scores, to hand out the label and the probabilities.
_PRESENTING = (*_SHAPING, "Cast", "ZipMap", "Normalizer", "ArgMax", "ArrayFeatureExtractor")


@dataclass(frozen=True)
class _Node:
    kind: str
    inputs: list[Any]
    """An array for a constant, and otherwise a name."""
    outputs: list[str]
    attributes: dict[str, Any]

    @property
    def reads(self) -> list[str]:
        return [entry for entry in self.inputs if isinstance(entry, str)]

    @property
    def constants(self) -> list[np.ndarray]:
        return [entry.astype(float) for entry in self.inputs if not isinstance(entry, str)]

    @property
    def changes_nothing(self) -> bool:
        return self.kind in _SHAPING or (self.kind == "Cast" and self.attributes["to"] in _REAL)


def read_onnx(source: Any) -> Surrogate:
    """``source`` is a path or a ``ModelProto``."""
    is_path = isinstance(source, str | PathLike)
    try:
        return _read((_load(Path(source)) if is_path else source).graph)
    except InputError as error:
        what = source if is_path else "this ONNX model"
        raise InputError(f"cannot embed {what}: {error}") from None


def _load(path: Path) -> Any:
    try:
        return onnx.load(path, format="protobuf")
    except OSError as error:
        raise InputError(str(error.strerror)) from None
    except (DecodeError, onnx.checker.ValidationError) as error:
        raise InputError(f"it is not a whole ONNX file ({error})") from None


def _read(graph: Any) -> Surrogate:
    nodes, constants = _nodes(graph)
    inputs = [entry for entry in graph.input if entry.name not in constants]
    if len(inputs) != 1:
        raise InputError(f"it has {len(inputs)} inputs, and needs one for all features")
    tensor = inputs[0].type.tensor_type
    sizes = [dim.dim_value for dim in tensor.shape.dim]
    if tensor.elem_type not in _REAL or len(sizes) not in (1, 2) or not sizes[-1]:
        raise InputError("its input must be rows of a stated number of floats or doubles")

    layers, current = Layers(sizes[-1]), inputs[0].name
    ending, classes, surrogate, done = None, None, None, 0
    for done, node in enumerate(nodes, 1):
        if node.reads != [current]:
            raise InputError(f"its {node.kind} node does not just follow the one before it")
        current = node.outputs[0]
        if node.kind in ("TreeEnsembleClassifier", "TreeEnsembleRegressor"):
            steps = [step for earlier in nodes[: done - 1] for step in _elementwise(earlier)]
            surrogate = read_trees(node.attributes, sizes[-1], _REAL[tensor.elem_type], steps)
            if surrogate.classes is not None:
                break
        elif surrogate is not None and not node.changes_nothing:
            raise InputError(f"its trees are followed by a {node.kind} node")
        elif node.kind == "LinearClassifier":
            _linear_model(node, layers)
            classes = class_labels(node.attributes)
            break
        elif node.kind in _ENDINGS or node.kind == "ArgMax":
            ending, done = _ENDINGS.get(node.kind, "softmax"), done - (node.kind == "ArgMax")
            break
        else:
            _add(node, layers)
    listed = _listed_classes(nodes[done:], ending)
    if not (ending or classes or (surrogate and surrogate.classes)) and (
        current not in [output.name for output in graph.output]
    ):
        raise InputError("its last node is not its output")
    return surrogate or layers.network(ending, classes or listed)


def _nodes(graph: Any) -> tuple[list[_Node], dict[str, np.ndarray]]:
    """Those that depend on the input, and the constants by name."""
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    nodes = []
    for node in graph.node:
        attributes = {entry.name: _attribute(entry) for entry in node.attribute}
        inputs = [constants.get(name, name) for name in node.input if name]
        found = _Node(node.op_type, inputs, list(node.output), attributes)
        if found.kind == "Constant":
            constants[node.output[0]] = np.asarray(next(iter(attributes.values())))
        elif found.kind in ("Identity", "Transpose") and not found.reads:
            order = attributes.get("perm") if found.kind == "Transpose" else range(inputs[0].ndim)
            constants[node.output[0]] = np.transpose(inputs[0], order)
        else:
            nodes.append(found)
    return nodes, constants


def _attribute(entry: Any) -> Any:
    value = onnx.helper.get_attribute_value(entry)
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    if isinstance(value, list):
        return [item.decode() if isinstance(item, bytes) else item for item in value]
    return value.decode() if isinstance(value, bytes) else value


def _add(node: _Node, layers: Layers) -> None:
    kind, attributes, first = node.kind, node.attributes, isinstance(node.inputs[0], str)
    if kind in ("Gemm", "MatMul") and first and not attributes.get("transA"):
        weights, bias = [*node.constants, np.zeros(1)][:2]
        weights = weights.T if attributes.get("transB") else weights.reshape(len(weights), -1)
        layers.linear(attributes.get("alpha", 1) * weights, attributes.get("beta", 1) * bias)
    elif kind in ("Relu", "LeakyRelu"):
        layers.relu(attributes.get("alpha", 0.01) if kind == "LeakyRelu" else 0.0)
    elif kind == "BatchNormalization" and not attributes.get("training_mode"):
        gain, shift, mean, variance = node.constants
        layers.normalise(mean, variance + attributes.get("epsilon", 1e-5), gain, shift)
    elif kind == "LinearRegressor" and attributes.get("post_transform", "NONE") == "NONE":
        _linear_model(node, layers)
        if layers.width > 1:
            raise InputError(f"it has {layers.width} outputs; fit one model for each")
    elif kind == "Sub" and not first:
        layers.scale(-1.0, node.constants[0])
    else:
        for operation, value in _elementwise(node):
            if operation in (np.add, np.subtract):
                layers.scale(1.0, operation(0.0, value))
            elif operation in (np.multiply, np.divide):
                layers.scale(operation(1.0, value))


def _elementwise(node: _Node) -> list[tuple[Any, Any]]:
    """A node's arithmetic on each feature as ufuncs with their constants, or a cast's type."""
    kind, attributes = node.kind, node.attributes
    if node.changes_nothing:
        return [(_REAL[attributes["to"]], None)] if kind == "Cast" else []
    if kind == "Scaler":
        offset, scale = np.array(attributes.get("offset", 0)), np.array(attributes.get("scale", 1))
        return [(np.subtract, offset), (np.multiply, scale), (np.float32, None)]
    if kind in ("Add", "Mul") or (kind in ("Sub", "Div") and isinstance(node.inputs[0], str)):
        operations = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}
        return [(operations[kind], node.constants[0])]
    raise InputError(
        f"its {kind} node has no exact form here. ReLU networks, linear models and tree "
        "ensembles have one, also behind a scaler"
    )


def _linear_model(node: _Node, layers: Layers) -> None:
    weights = np.reshape(node.attributes["coefficients"], (-1, layers.width)).T
    layers.linear(weights, node.attributes.get("intercepts", 0.0))


def _listed_classes(tail: list[_Node], ending: str | None) -> list[Label] | None:
    """The labels that the nodes behind the scores look up. They must leave the winner alone."""
    classes, complement = None, None
    for node in tail:
        first = node.inputs[0]
        if ending == "sigmoid" and node.kind == "Sub" and np.all(first == 1):
            complement = node.outputs[0]
        elif node.kind == "Concat" and len(node.inputs) == 2 and node.reads[0] == complement:
            continue
        elif node.kind == "ArrayFeatureExtractor" and not isinstance(first, str):
            classes = [v.decode() if isinstance(v, bytes) else v for v in first.ravel().tolist()]
        elif node.kind not in _PRESENTING or node.kind == "ArrayFeatureExtractor":
            raise InputError(
                f"its {node.kind} node follows a sigmoid, a softmax or a label, which can be "
                "embedded only at the end"
            )
    return classes
