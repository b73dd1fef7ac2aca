"""Readers for scikit-learn's models, pipelines and searches."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import compose, dummy, ensemble, linear_model, neural_network, preprocessing, svm, tree
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from orchestrator.errors import InputError
from orchestrator.surrogates.network import Network, relu_network
from orchestrator.surrogates.points import Label
from orchestrator.surrogates.scaling import Scaling, scale_inputs, unscale_output
from orchestrator.surrogates.storage import Surrogate
from orchestrator.surrogates.trees import Nodes, Trees, in_column, join, through_float32

_TREES = (tree.DecisionTreeClassifier, tree.DecisionTreeRegressor)
_FORESTS = (
    ensemble.RandomForestClassifier,
    ensemble.RandomForestRegressor,
    ensemble.ExtraTreesClassifier,
    ensemble.ExtraTreesRegressor,
)
_BOOSTING = (ensemble.GradientBoostingClassifier, ensemble.GradientBoostingRegressor)
_HISTOGRAM = (ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor)
_NETWORKS = (neural_network.MLPClassifier, neural_network.MLPRegressor)
_KERNEL_MACHINES = (svm.SVC, svm.NuSVC, svm.SVR, svm.NuSVR)
_LOG_LINKS = (linear_model.PoissonRegressor, linear_model.GammaRegressor)


def read_sklearn(model: Any, read: Callable[[Any], Surrogate]) -> Surrogate:
    """``read`` reads the models inside this one, which may come from another library."""
    if isinstance(model, Pipeline):
        return _pipeline(model, read)
    require_fitted(model)
    if type(model).__name__.endswith("SearchCV") or hasattr(model, "best_estimator_"):
        if not hasattr(model, "best_estimator_"):
            raise _refusal(model, "refit=False left no best estimator")
        return read(model.best_estimator_)
    if isinstance(model, compose.TransformedTargetRegressor):
        return unscale_output(read(model.regressor_), _scaling(model.transformer_))
    return replace(_bare(model), names=feature_names(model))


def require_fitted(model: Any) -> None:
    try:
        check_is_fitted(model)
    except NotFittedError:
        raise _refusal(model, "it is not fitted") from None


def feature_names(model: Any) -> tuple[str, ...] | None:
    names = getattr(model, "feature_names_in_", None)
    return None if names is None else tuple(str(name) for name in names)


def classes_of(model: Any) -> tuple[Label, ...] | None:
    return tuple(np.asarray(model.classes_).tolist()) if is_classifier(model) else None


def _refusal(model: Any, cause: str) -> InputError:
    return InputError(f"cannot embed this {type(model).__name__}: {cause}")


def _bare(model: Any) -> Surrogate:
    if isinstance(getattr(model, "surrogate_", None), Surrogate):
        return model.surrogate_
    if isinstance(model, _TREES):
        return _forest(model, [model])
    if isinstance(model, _FORESTS):
        return _forest(model, model.estimators_)
    if isinstance(model, _BOOSTING):
        return _boosting(model)
    if isinstance(model, _HISTOGRAM):
        return _histogram_boosting(model)
    if isinstance(model, _NETWORKS):
        return _network(model)
    linear = ("sklearn.linear_model.", "sklearn.svm.")
    from_linear = any(kind.__module__.startswith(linear) for kind in type(model).__mro__)
    if isinstance(model, _KERNEL_MACHINES) or (from_linear and hasattr(model, "intercept_")):
        return _linear(model)
    raise TypeError(
        f"cannot embed a {type(model).__name__} exactly. Trees, forests, gradient boosting, "
        "linear models and ReLU networks can be embedded"
    )


def _pipeline(pipeline: Pipeline, read: Callable[[Any], Surrogate]) -> Surrogate:
    steps = [step for _, step in pipeline.steps if step not in (None, "passthrough")]
    surrogate = read(steps[-1])
    for step in reversed(steps[:-1]):
        surrogate = scale_inputs(surrogate, _scaling(step))
    return replace(surrogate, names=feature_names(steps[0]))


def _scaling(step: Any) -> Scaling:
    if isinstance(step, preprocessing.FunctionTransformer) and step.func is None:
        return Scaling()
    if getattr(step, "clip", False):
        raise _refusal(step, "clip=True is not affine")
    if isinstance(step, preprocessing.StandardScaler):
        require_fitted(step)
        return Scaling(step.mean_ if step.with_mean else 0.0, step.scale_ if step.with_std else 1.0)
    if isinstance(step, preprocessing.RobustScaler):
        require_fitted(step)
        centre = step.center_ if step.with_centering else 0.0
        return Scaling(centre, step.scale_ if step.with_scaling else 1.0)
    if isinstance(step, preprocessing.MinMaxScaler):
        require_fitted(step)
        return Scaling(factor=step.scale_, shift=step.min_)
    if isinstance(step, preprocessing.MaxAbsScaler):
        require_fitted(step)
        return Scaling(divisor=step.scale_)
    raise TypeError(
        f"cannot embed the step {type(step).__name__}: only StandardScaler, MinMaxScaler, "
        "MaxAbsScaler and RobustScaler are folded into a model"
    )


def _nodes(member: Any, value: np.ndarray) -> Nodes:
    if np.any(getattr(member, "is_categorical_", None)):
        raise _refusal(member, "it has categorical splits; encode the categories as numbers")
    t = member.tree_
    return Nodes(t.feature, through_float32(t.threshold), t.children_left, t.children_right, value)


def _forest(model: Any, members: list[Any]) -> Trees:
    if model.n_outputs_ != 1:
        raise _refusal(model, f"it has {model.n_outputs_} outputs; fit one model for each")
    nodes = [_nodes(member, member.tree_.value[:, 0, :]) for member in members]
    return join(
        nodes,
        n_features=model.n_features_in_,
        base=np.zeros(nodes[0].value.shape[1]),
        average=True,
        classes=classes_of(model),
        importances=_importances(members),
    )


def _importances(members: Any) -> np.ndarray:
    # A forest's own property starts a thread pool, and divides by zero if no tree has a split.
    total = np.sum([member.feature_importances_ for member in members], axis=0)
    return total / (total.sum() or 1.0)


def _boosting(model: Any) -> Trees:
    simple = isinstance(model.init_, dummy.DummyClassifier | dummy.DummyRegressor)
    if model.init_ != "zero" and not (simple and model.init_.strategy != "stratified"):
        raise _refusal(model, f"its init estimator {type(model.init_).__name__} is not a constant")
    classes = classes_of(model)
    width = len(classes) if classes else 1
    base = model._raw_predict_init(np.zeros((1, model.n_features_in_), dtype=np.float32))[0]
    first = width - len(base)  # of two classes, only the second has trees
    nodes = [
        _nodes(member, in_column(model.learning_rate * member.tree_.value[:, 0, 0], column, width))
        for stage in model.estimators_
        for column, member in enumerate(stage, first)
    ]
    with np.errstate(invalid="ignore"):
        importances = np.nan_to_num(model.feature_importances_)
    return join(
        nodes,
        n_features=model.n_features_in_,
        base=np.pad(base.astype(float), (first, 0)),
        average=False,
        classes=classes,
        importances=importances,
        last_wins_ties=width == 2,
    )


def _histogram_boosting(model: Any) -> Trees:
    if np.any(model.is_categorical_):
        raise _refusal(model, "it has categorical splits; encode the categories as numbers")
    classes = classes_of(model)
    if classes is None and type(model._loss.link).__name__ != "IdentityLink":
        raise _refusal(model, f"the loss {model.loss!r} has a nonlinear link")
    base = np.ravel(model._baseline_prediction).astype(float)
    if classes and len(classes) == 1:
        raise _refusal(model, "it was fitted to a single class")
    width = len(classes) if classes else 1
    first = width - len(base)
    nodes, gains = [], np.zeros(model.n_features_in_)
    for stage in model._predictors:
        for column, predictor in enumerate(stage, first):
            table = predictor.nodes
            split = table["is_leaf"] == 0
            feature = np.where(split, table["feature_idx"].astype(int), -1)
            value = in_column(table["value"], column, width)
            nodes.append(
                Nodes(feature, table["num_threshold"], table["left"], table["right"], value)
            )
            np.add.at(gains, feature[split], table["gain"][split])
    return join(
        nodes,
        n_features=model.n_features_in_,
        base=np.pad(base, (first, 0)),
        average=False,
        classes=classes,
        importances=gains / (gains.sum() or 1.0),
    )


def _network(model: Any) -> Network:
    if model.activation not in ("relu", "identity") and len(model.coefs_) > 1:
        raise _refusal(model, f"the activation {model.activation!r} is not piecewise linear")
    if model.out_activation_ == "exp":
        raise _refusal(model, f"the loss {model.loss!r} has a nonlinear link")
    if model.n_outputs_ > 1 and model.out_activation_ != "softmax":
        raise _refusal(model, f"it has {model.n_outputs_} outputs; fit one model for each")
    weights, biases = list(model.coefs_), list(model.intercepts_)
    while model.activation == "identity" and len(weights) > 1:
        weights[:2], biases[:2] = [weights[0] @ weights[1]], [biases[0] @ weights[1] + biases[1]]
    return relu_network(weights, biases, classes_of(model))


def _linear(model: Any) -> Network:
    classes = classes_of(model)
    if isinstance(model, _KERNEL_MACHINES) and model.kernel != "linear":
        raise _refusal(model, f"the kernel {model.kernel!r} is not linear")
    if isinstance(model, _KERNEL_MACHINES) and classes and len(classes) > 2:
        raise _refusal(model, "it votes over pairs of classes; use LinearSVC")
    if isinstance(model, svm.OneClassSVM):
        raise TypeError("cannot embed a OneClassSVM: it is neither a classifier nor a regressor")
    tweedie = isinstance(model, linear_model.TweedieRegressor)
    if isinstance(model, _LOG_LINKS) or (
        tweedie and (model.link == "log" or (model.link == "auto" and model.power > 0))
    ):
        raise _refusal(model, "its log link is not linear")
    weights = np.atleast_2d(model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_)
    return relu_network([weights.T], [np.broadcast_to(model.intercept_, len(weights))], classes)
