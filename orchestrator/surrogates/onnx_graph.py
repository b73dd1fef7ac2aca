"""An ONNX graph as its inputs and the nodes that compute on them."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from orchestrator.errors import InputError

REAL = {onnx.TensorProto.FLOAT: np.float32, onnx.TensorProto.DOUBLE: np.float64}
_SHAPING = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "Dropout")
_PROBES = 8


@dataclass(frozen=True)
class Node:
    kind: str
    inputs: list[Any]
    """An array for a constant, None for one that is left out, and otherwise a name."""
    outputs: list[str]
    attributes: dict[str, Any]

    @property
    def reads(self) -> list[str]:
        return [entry for entry in self.inputs if isinstance(entry, str)]

    @property
    def constants(self) -> list[np.ndarray]:
        return [entry.astype(float) for entry in self.inputs if isinstance(entry, np.ndarray)]

    @property
    def changes_nothing(self) -> bool:
        return self.kind in _SHAPING or (self.kind == "Cast" and self.attributes["to"] in REAL)


@dataclass(frozen=True)
class Source:
    """An input of the graph. ``shape`` is that of a batch: of one row, unless it is fixed."""

    name: str
    real: Any
    shape: tuple[int, ...]
    width: int


class Graph:
    def __init__(self, model: Any) -> None:
        self._model, graph = model, model.graph
        self._opsets = {entry.domain: entry.version for entry in model.opset_import}
        constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
        inputs = [entry for entry in graph.input if entry.name not in constants]
        self.sources = [_source(entry, alone=len(inputs) == 1) for entry in inputs]
        self.outputs = [entry.name for entry in graph.output]
        if not (inputs and self.outputs):
            raise InputError("it has no input, or no output")
        self.nodes: list[Node] = []
        shapes: set[str] = set()  # a traced view computes its shape from that of the batch
        for proto in graph.node:
            reads = {name for name in proto.input if name} - set(constants)
            if not reads:
                values = self._evaluated(proto, None, {n: constants[n] for n in proto.input if n})
                constants |= dict(zip(proto.output, map(np.asarray, values), strict=False))
            elif proto.op_type == "Shape" or reads <= shapes:
                shapes.update(proto.output)
            else:
                names = proto.input[:1] if proto.op_type == "Reshape" else proto.input
                given = [constants.get(name, name or None) for name in names]
                attributes = {entry.name: _attribute(entry) for entry in proto.attribute}
                self.nodes.append(Node(proto.op_type, given, list(proto.output), attributes))

    def behind(self, name: str) -> set[str]:
        """This tensor, and all from which it is computed."""
        found = {name}
        for proto in reversed(self._model.graph.node):
            found.update(proto.input if found & set(proto.output) else ())
        return found

    def probed(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of features, and a tensor's values at them by ONNX's own reference code."""
        graph, needed = self._model.graph, self.behind(name)
        nodes = [proto for proto in graph.node if needed & set(proto.output)]
        ends = (graph.input, [helper.make_empty_tensor_value_info(name)])
        part = helper.make_graph(nodes, "part", *ends, graph.initializer)
        rng, rows, values = np.random.default_rng(0), [], []
        for _ in range(_PROBES):
            feed = {s.name: rng.normal(size=s.shape).astype(s.real) for s in self.sources}
            rows.append(np.hstack([feed[s.name].reshape(-1, s.width) for s in self.sources]))
            values.append(np.ravel(self._evaluated(part, [name], feed)[0]))
        return np.vstack(rows).astype(float), np.concatenate(values)

    def _evaluated(self, part: Any, names: list[str] | None, feed: dict[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return ReferenceEvaluator(part, opsets=self._opsets).run(names, feed)
        except (RuntimeError, TypeError, ValueError, LookupError) as error:
            raise InputError(f"it does not run: {str(error).splitlines()[0]}") from None


def _source(entry: Any, alone: bool) -> Source:
    tensor = entry.type.tensor_type
    sizes = [max(dim.dim_value, 0) for dim in tensor.shape.dim]
    row = sizes if alone and len(sizes) == 1 else sizes[1:]
    if tensor.elem_type not in REAL or not sizes or not all(row):
        raise InputError(
            f"its input {entry.name} must be rows of a stated number of floats or doubles"
        )
    return Source(entry.name, REAL[tensor.elem_type], (sizes[0] or 1, *sizes[1:]), prod(row))


def _attribute(entry: Any) -> Any:
    value = helper.get_attribute_value(entry)
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    if isinstance(value, list):
        return [item.decode() if isinstance(item, bytes) else item for item in value]
    return value.decode() if isinstance(value, bytes) else value
