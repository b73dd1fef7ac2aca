"""Reads LightGBM's classifiers, regressors and boosters."""

from typing import Any

import lightgbm
import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.from_sklearn import classes_of, require_fitted
from orchestrator.surrogates.trees import Nodes, Trees, in_column, join

_CLASSIFYING = ("binary", "multiclass", "multiclassova", "cross_entropy")
_IDENTITY_LINK = ("regression", "regression_l1", "huber", "fair", "quantile", "mape")
_ZERO = float(np.float32(1e-35))  # LightGBM reads anything this small as 0


def read_lightgbm(model: Any) -> Trees:
    """A bare booster with a classifying objective gets the classes 0, 1, …"""
    bare = isinstance(model, lightgbm.Booster)
    if not bare and not isinstance(model, lightgbm.LGBMModel):
        raise TypeError(f"cannot embed a {type(model).__name__}: it is not a model")
    if not bare:
        require_fitted(model)
    booster = model if bare else model.booster_
    dump = booster.dump_model()  # up to the best iteration, as in `predict`
    objective, *options = dump.get("objective", "custom").split()
    if objective not in (*_CLASSIFYING, *_IDENTITY_LINK) or "sqrt" in options:
        raise _refusal(f"the objective {dump.get('objective', 'custom')!r} has no linear link")
    per_round = dump["num_tree_per_iteration"]
    classes = None
    if objective in _CLASSIFYING:
        classes = tuple(range(max(per_round, 2))) if bare else classes_of(model)
    if (objective in _CLASSIFYING) != (len(classes or ()) > 1) or (
        classes is None and isinstance(model, lightgbm.LGBMClassifier)
    ):
        raise _refusal(f"the objective {objective!r} does not match its classes")
    width = len(classes) if classes else 1
    share = per_round / len(dump["tree_info"]) if dump["average_output"] else 1.0
    nodes = []
    for index, tree in enumerate(dump["tree_info"]):
        found = _nodes(tree["tree_structure"])
        column = width - per_round + index % per_round
        nodes.append(found._replace(value=in_column(share * found.value, column, width)))
    gains, names = booster.feature_importance("gain"), tuple(dump["feature_names"])
    return join(
        nodes,
        n_features=len(names),
        base=np.zeros(width),  # the starting score is part of the first trees
        average=False,
        classes=classes,
        names=None if names[0] == "Column_0" else names,
        importances=gains / (gains.sum() or 1.0),
    )


def _nodes(root: dict[str, Any]) -> Nodes:
    queue, rows = [root], []
    for node in queue:
        if "leaf_coeff" in node:
            raise _refusal("linear_tree=True gives it linear leaves")
        if "leaf_value" in node:
            rows.append((-1, 0.0, -1, -1, node["leaf_value"]))
            continue
        if node["decision_type"] != "<=":
            raise _refusal("it has categorical splits; encode the categories as numbers")
        if node["missing_type"] == "Zero":
            raise _refusal("zero_as_missing=True sends the single value 0 its own way")
        cut = node["threshold"]
        if -_ZERO <= cut <= _ZERO:
            cut = _ZERO if cut >= 0 else np.nextafter(-_ZERO, -1)
        rows.append((node["split_feature"], cut, len(queue), len(queue) + 1, 0.0))
        queue += [node["left_child"], node["right_child"]]
    return Nodes(*map(np.array, zip(*rows, strict=True)))


def _refusal(cause: str) -> InputError:
    return InputError(f"cannot embed this LightGBM model: {cause}")
