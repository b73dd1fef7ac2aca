"""Reads an ONNX graph that is a ReLU network, a linear model or an ensemble of trees."""

from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from scipy.special import expit, log_softmax, softmax

from orchestrator.errors import InputError
from orchestrator.surrogates.layers import Layers
from orchestrator.surrogates.network import Network
from orchestrator.surrogates.onnx_graph import Graph, Node
from orchestrator.surrogates.onnx_trees import class_labels, read_trees
from orchestrator.surrogates.onnx_values import Origin, Values, applied, linear_model
from orchestrator.surrogates.points import Label
from orchestrator.surrogates.storage import Surrogate

_ENDINGS = {
    "Sigmoid": expit,
    "Softmax": lambda scores: softmax(scores, axis=1),
    "LogSoftmax": lambda scores: log_softmax(scores, axis=1),
}
_CLASSIFIERS = ("TreeEnsembleClassifier", "LinearClassifier", "SVMClassifier")
_HEADS = (*_ENDINGS, *_CLASSIFIERS, "TreeEnsembleRegressor", "ArgMax")
_ROUNDING = 1e-4  # of a value's terms, by which single precision may differ from double


def read_onnx(source: Any) -> Surrogate:
    """``source`` is a path or a ``ModelProto``."""
    is_path = isinstance(source, str | PathLike)
    try:
        graph = Graph(_load(Path(source)) if is_path else source)
        surrogate = _read(graph)
    except InputError as error:
        what = source if is_path else "this ONNX model"
        raise InputError(f"cannot embed {what}: {error}") from None
    by_column = len(graph.sources) == surrogate.n_features > 1
    return (
        replace(surrogate, names=tuple(s.name for s in graph.sources)) if by_column else surrogate
    )


def _load(path: Path) -> Any:
    try:
        return onnx.load(path, format="protobuf")
    except OSError as error:
        raise InputError(str(error.strerror)) from None
    except (DecodeError, onnx.checker.ValidationError) as error:
        raise InputError(f"it is not a whole ONNX file ({error})") from None


def _read(graph: Graph) -> Surrogate:
    """A body of affine maps and ReLUs, a head that is trees or makes a label, and a tail."""
    known, nodes = _features(graph), graph.nodes
    layers, depth = Layers(sum(map(len, known.values()))), 0
    at = next((k for k, node in enumerate(nodes) if node.kind in _HEADS), len(nodes))

    def latest(names: list[str], reader: str) -> list[Values]:
        if not all(name in known and known[name].depth == depth for name in names):
            raise InputError(f"its {reader} does not just follow the last layer before it")
        return [known[name] for name in names]

    for node in nodes[:at]:
        found = applied(node, latest(node.reads, f"{node.kind} node"), layers)
        known[node.outputs[0]], depth = found, found.depth
    head, tail = nodes[at] if at < len(nodes) else None, nodes[at + 1 :]
    name = head.reads[0] if head else graph.outputs[0]
    (values,) = latest([name], f"{head.kind} node" if head else "first output")
    for output in set(graph.outputs) - graph.behind(name):
        if name not in graph.behind(output):
            raise InputError(f"it has a further output, {output}; export one model for each")
    if head and head.kind in _ENDINGS:
        _compare(graph, head.outputs[0], layers, values, head.kind)
    else:
        _compare(graph, name, layers, values)
    if head is None:
        return _with(layers, values).network(None)
    return _headed(head, layers, values, _listed_classes(graph, head, tail))


def _headed(head: Node, layers: Layers, values: Values, classes: list[Label] | None) -> Surrogate:
    if head.kind.startswith("TreeEnsemble"):
        if values.origins is None:
            raise InputError("its trees read more than scaled features")
        return read_trees(head.attributes, len(values.weights), values.origins)
    if head.kind in _CLASSIFIERS:
        scores = _one_logit(linear_model(head, values))
        if head.kind == "SVMClassifier":  # its score is positive for the first class
            scores = scores.stepped(np.multiply, -1)
        return _with(layers, scores).network(None, class_labels(head.attributes))
    scores = _one_logit(values) if head.kind == "ArgMax" else values
    is_logit = head.kind == "Sigmoid" or scores is not values
    return _with(layers, scores).network("sigmoid" if is_logit else "softmax", classes)


def _features(graph: Graph) -> dict[str, Values]:
    """Several inputs, such as one for each column of a table, stand side by side."""
    ends = np.cumsum([0, *(source.width for source in graph.sources)])
    every, found = np.eye(ends[-1]), {}
    for source, start, end in zip(graph.sources, ends, ends[1:], strict=False):
        origins = tuple(Origin(j, ((source.real, None),)) for j in range(start, end))
        found[source.name] = Values(every[:, start:end], np.zeros(source.width), 0, origins)
    return found


def _with(layers: Layers, values: Values) -> Layers:
    finished = deepcopy(layers)
    finished.linear(values.weights, values.bias)
    return finished


def _one_logit(scores: Values) -> Values:
    """Exporters write a logit d as the scores (−d, d), whose difference would double a margin."""
    terms = np.vstack([scores.weights, scores.bias])
    return scores.take([1]) if len(scores) == 2 and not terms.sum(axis=1).any() else scores


def _compare(graph: Graph, name: str, layers: Layers, values: Values, ending: str = "") -> None:
    """A few rows expose an axis or a shape that makes a node do something else than was read."""
    network = _with(layers, values).as_scores()
    x, theirs = graph.probed(name)
    ours = _ENDINGS[ending](network.scores(x)) if ending else network.scores(x)
    weights, biases = (tuple(map(np.abs, part)) for part in (network.weights, network.biases))
    terms = Network(weights, biases).scores(np.abs(x)).max(axis=1, keepdims=True) + bool(ending)
    if (
        theirs.size != ours.size
        or not (abs(theirs.reshape(ours.shape) - ours) <= _ROUNDING * terms).all()
    ):
        raise InputError(f"its tensor {name} does not follow from each row alone in the usual way")


def _listed_classes(graph: Graph, head: Node, tail: list[Node]) -> list[Label] | None:
    """The labels that the nodes behind the head look up. They must leave its answer alone."""
    labels = {head.outputs[0]} if head.kind in (*_CLASSIFIERS, "ArgMax") else set()
    classes, complement = None, None
    needed = graph.behind(graph.outputs[0])  # the others only show the scores
    for node in (head, *(node for node in tail if needed & set(node.outputs))):
        first, of_label = node.inputs[0], bool(labels & set(node.reads))
        if node.kind == "ArgMax" and head.kind != "TreeEnsembleRegressor" and not of_label:
            if node.attributes.get("axis", 0) == 0 and len(graph.sources[0].shape) > 1:
                raise InputError("its ArgMax node runs over the rows, and not over the classes")
            labels.update(node.outputs)
        elif node is head or node.changes_nothing or (of_label and node.kind == "Cast"):
            labels.update(node.outputs if of_label else ())
        elif head.kind == "TreeEnsembleRegressor":
            raise InputError(f"its trees are followed by a {node.kind} node")
        elif head.kind == "Sigmoid" and node.kind == "Sub" and np.all(first == 1):
            complement = node.outputs[0]
        elif node.kind == "Concat" and len(node.inputs) == 2 and node.reads[0] == complement:
            continue
        elif node.kind == "ArrayFeatureExtractor" and of_label and head.kind not in _CLASSIFIERS:
            classes = [v.decode() if isinstance(v, bytes) else v for v in first.ravel().tolist()]
            labels.update(node.outputs)
        elif of_label or node.kind not in ("ZipMap", "Normalizer"):
            raise InputError(
                f"its {node.kind} node follows a sigmoid, a softmax or a label, which can be "
                "embedded only at the end"
            )
    return classes
