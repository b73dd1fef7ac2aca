"""ONNX's tree ensembles, with the arithmetic ahead of them folded into the thresholds."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.onnx_values import Origin
from orchestrator.surrogates.points import Label
from orchestrator.surrogates.scaling import preimage
from orchestrator.surrogates.trees import Nodes, Trees, join

# For each rule, whether it is strict as a rule for going left, and whether left is "false".
_RULES = {
    "BRANCH_LEQ": (False, False),
    "BRANCH_LT": (True, False),
    "BRANCH_GT": (False, True),
    "BRANCH_GTE": (True, True),
    "LEAF": (False, False),
}


def class_labels(attributes: Mapping[str, Any]) -> tuple[Label, ...] | None:
    found = [labels for key, labels in attributes.items() if key.startswith("classlabels_")]
    return next((tuple(labels) for labels in found if len(labels)), None)


def read_trees(attributes: Mapping[str, Any], n_features: int, origins: Sequence[Origin]) -> Trees:
    """``origins`` tells how each value that the trees read comes from a feature."""
    if odd := sorted(set(attributes["nodes_modes"]) - set(_RULES)):
        raise InputError(f"it has categorical splits ({odd[0]}); encode the categories as numbers")
    tree, number = (np.array(attributes[f"nodes_{key}ids"]) for key in ("tree", "node"))
    strict, swapped = np.array([_RULES[mode] for mode in attributes["nodes_modes"]]).T
    leaf = np.array(attributes["nodes_modes"]) == "LEAF"
    feature = np.where(leaf, -1, attributes["nodes_featureids"])
    cuts = _numbers(attributes, "nodes_values")
    cuts = np.where(strict, np.nextafter(cuts, -np.inf), cuts)
    for j in np.unique(feature[~leaf]).tolist():
        steps = origins[j].steps
        if any(step in (np.multiply, np.divide) and (by or 0) <= 0 for step, by in steps):
            raise InputError("a factor ahead of its trees is not positive")
        distinct, place = np.unique(cuts[feature == j], return_inverse=True)
        cuts[feature == j] = preimage(distinct, partial(_as_read, origins[j]))[place]
    feature = np.where(leaf, -1, np.array([origin.feature for origin in origins])[feature])

    stride = number.max() + 1
    order = np.argsort(tree * stride + number)

    def places(trees: Any, nodes: Any) -> np.ndarray:
        keys = np.asarray(trees) * stride + nodes
        return order[np.searchsorted((tree * stride + number)[order], keys)]

    yes, no = (
        places(tree, np.where(leaf, number, attributes[f"nodes_{side}nodeids"]))
        for side in ("true", "false")
    )
    classes = class_labels(attributes)
    key = "target" if classes is None else "class"
    value = np.zeros((len(tree), len(classes) if classes else attributes.get("n_targets", 1)))
    at = places(attributes[f"{key}_treeids"], attributes[f"{key}_nodeids"])
    np.add.at(value, (at, attributes[f"{key}_ids"]), _numbers(attributes, f"{key}_weights"))
    count = len(np.unique(tree))
    value, base, average = _scores(attributes, value, leaf, count)

    left, right, trees = np.where(swapped, no, yes), np.where(swapped, yes, no), []
    by_tree, local = np.argsort(tree, kind="stable"), np.empty(len(tree), dtype=int)
    for own in np.split(by_tree, np.flatnonzero(np.diff(tree[by_tree])) + 1):
        local[own] = np.arange(len(own))
        trees.append(
            Nodes(feature[own], cuts[own], local[left[own]], local[right[own]], value[own])
        )
    fields = {"base": base, "average": average, "classes": classes}
    return join(trees, n_features=n_features, float32_sums=True, **fields)


def _scores(
    attributes: Mapping[str, Any], value: np.ndarray, leaf: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The leaves' values, the base, and whether it is a forest, whose margin is a vote."""
    width, base = value.shape[1], _numbers(attributes, "base_values")
    plain = attributes.get("post_transform", "NONE") == "NONE"
    if class_labels(attributes) is None:
        how = attributes.get("aggregate_function", "SUM")
        if width > 1:
            raise InputError(f"it has {width} outputs; fit one model for each")
        if not plain or how not in ("SUM", "AVERAGE"):
            raise InputError("its prediction is neither the sum nor the mean of its trees")
        return value / (count if how == "AVERAGE" else 1), base if len(base) else np.zeros(1), False
    shares = plain and (value >= 0).all()
    if width == 2 and len(set(attributes["class_ids"])) == 1:
        # One score stands for the second class: its probability, or else its logit.
        second, start = value.sum(axis=1), base[-1] if len(base) else 0.0
        first = 1 / count - second if shares else np.zeros(len(second))
        value, base = np.column_stack([first, second]), np.array([-start * shares, start])
    base = base if len(base) else np.zeros(width)
    if shares and not base.any() and np.allclose(count * value[leaf].sum(axis=1), 1, atol=1e-5):
        return count * value, base, True
    return value, base, False


def _numbers(attributes: Mapping[str, Any], key: str) -> np.ndarray:
    return np.array(attributes.get(f"{key}_as_tensor", attributes.get(key, ())), dtype=float)


def _as_read(origin: Origin, x: np.ndarray) -> np.ndarray:
    """A feature as the trees see it, rounded at each step as a runtime does."""
    for operation, value in origin.steps:
        x = x.astype(operation) if value is None else operation(x, x.dtype.type(value))
    return x
