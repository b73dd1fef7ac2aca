"""Reads XGBoost's classifiers, regressors and boosters."""

import json
from typing import Any

import numpy as np
import xgboost

from orchestrator.errors import InputError
from orchestrator.surrogates.from_sklearn import classes_of, require_fitted
from orchestrator.surrogates.trees import Nodes, Trees, in_column, join, through_float32

_CLASSIFYING = ("binary:logistic", "binary:hinge", "multi:softprob", "multi:softmax")
_IDENTITY_LINK = (
    "reg:squarederror",
    "reg:squaredlogerror",
    "reg:absoluteerror",
    "reg:pseudohubererror",
    "reg:quantileerror",
)


def read_xgboost(model: Any) -> Trees:
    """A bare booster with a classifying objective gets the classes 0, 1, …"""
    booster = _booster(model)
    learner = json.loads(booster.save_raw("json"))["learner"]
    objective, settings = learner["objective"]["name"], learner["learner_model_param"]
    kind = learner["gradient_booster"]
    if kind["name"] != "gbtree" or kind.get("weight_drop") or kind["model"].get("weight_drop"):
        raise _refusal(f"only plain trees can be embedded, not the booster {kind['name']!r}")
    if objective not in (*_CLASSIFYING, *_IDENTITY_LINK):
        raise _refusal(f"the objective {objective!r} has no linear link")
    if int(settings.get("num_target", 1)) > 1:
        raise _refusal(f"it has {settings['num_target']} outputs; fit one model for each")
    groups, n_features = max(int(settings["num_class"]), 1), int(settings["num_feature"])
    classes = None
    if objective in _CLASSIFYING:
        classes = tuple(range(max(groups, 2))) if model is booster else classes_of(model)
    if model is not booster and (objective in _CLASSIFYING) != (classes_of(model) is not None):
        raise _refusal(f"the objective {objective!r} does not match the estimator")
    width = max(groups, 2) if classes else 1
    if classes and len(classes) != width:
        raise _refusal(f"it has {len(classes)} classes but {width} scores")
    pairs = zip(kind["model"]["trees"], kind["model"]["tree_info"], strict=True)
    nodes = [_nodes(tree, width - groups + group, width) for tree, group in pairs]
    if not nodes:
        raise _refusal("it has no trees")

    base = np.array(settings["base_score"].strip("[]").split(","), dtype=np.float32)
    if objective == "binary:logistic":
        base = -np.log(1 / base - 1)
    names = booster.feature_names
    scores = booster.get_score(importance_type="total_gain")
    gains = np.array([scores.get(names[j] if names else f"f{j}", 0.0) for j in range(n_features)])
    return join(
        nodes,
        n_features=n_features,
        base=np.pad(np.broadcast_to(base, groups).astype(float), (width - groups, 0)),
        average=False,
        classes=classes,
        names=tuple(names) if names else None,
        importances=gains / (gains.sum() or 1.0),
        float32_sums=True,
    )


def _booster(model: Any) -> Any:
    """The trees that the model's own ``predict`` uses."""
    if isinstance(model, xgboost.Booster):
        return model
    if not isinstance(model, xgboost.XGBModel):
        raise TypeError(f"cannot embed a {type(model).__name__}: it is not a model")
    require_fitted(model)
    if model.missing is not None and not np.isnan(model.missing):
        raise _refusal(f"missing={model.missing} sends that single value its own way")
    booster = model.get_booster()
    best = booster.attr("best_iteration")
    return booster if best is None or model.booster == "gblinear" else booster[: int(best) + 1]


def _nodes(tree: dict[str, Any], column: int, width: int) -> Nodes:
    if any(tree["split_type"]):
        raise _refusal("it has categorical splits; encode the categories as numbers")
    if int(tree["tree_param"]["size_leaf_vector"]) > 1:
        raise _refusal("multi_strategy='multi_output_tree' gives it vector leaves")
    left, right = np.array(tree["left_children"]), np.array(tree["right_children"])
    numbers = np.array(tree["split_conditions"], dtype=np.float32)  # a leaf's value, at a leaf
    # XGBoost goes left where float32(x) is strictly less than the condition.
    threshold = through_float32(np.nextafter(numbers, np.float32(-np.inf)).astype(float))
    feature = np.where(left < 0, -1, tree["split_indices"])
    return Nodes(feature, threshold, left, right, in_column(numbers, column, width))


def _refusal(cause: str) -> InputError:
    return InputError(f"cannot embed this XGBoost model: {cause}")
