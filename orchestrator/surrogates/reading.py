"""From a fitted estimator to a surrogate. A library is imported only when its model is read."""

import warnings
from os import PathLike
from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.storage import Surrogate
from orchestrator.surrogates.trees import Trees

_PROBES = 32


def read(estimator: Any) -> Surrogate:
    """The plain arrays of a fitted model or an ONNX file, with the same ``predict``.

    Raises TypeError for a kind of model that has no exact MILP form, and InputError (a ValueError)
    for one that is unfitted or has a setting without such a form.
    """
    surrogate = _convert(estimator)
    if hasattr(estimator, "get_params"):
        _compare(estimator, surrogate)
    return surrogate


def _convert(estimator: Any) -> Surrogate:
    if isinstance(estimator, Surrogate):
        return estimator
    libraries = {kind.__module__.partition(".")[0] for kind in type(estimator).__mro__}
    if "lightgbm" in libraries:
        from orchestrator.surrogates.from_lightgbm import read_lightgbm

        return read_lightgbm(estimator)
    if "xgboost" in libraries:
        from orchestrator.surrogates.from_xgboost import read_xgboost

        return read_xgboost(estimator)
    if "sklearn" in libraries:
        from orchestrator.surrogates.from_sklearn import read_sklearn

        return read_sklearn(estimator, _convert)
    if "torch" in libraries and hasattr(estimator, "forward"):
        from orchestrator.surrogates.from_torch import read_torch

        return read_torch(estimator)
    named = isinstance(estimator, str) and estimator.lower().endswith(".onnx")
    if named or isinstance(estimator, PathLike) or type(estimator).__name__ == "ModelProto":
        try:
            from orchestrator.surrogates.from_onnx import read_onnx
        except ModuleNotFoundError as error:
            raise InputError(
                f"an ONNX file needs {error.name}: pip install 'grid-orchestrator[onnx]'"
            ) from error
        return read_onnx(estimator)
    raise TypeError(
        f"cannot embed a {type(estimator).__name__}: give a fitted scikit-learn, LightGBM or "
        "XGBoost model, a PyTorch Sequential, an .onnx file, or a network's weights through "
        "orchestrator.estimators.relu_network"
    )


def _compare(estimator: Any, surrogate: Surrogate) -> None:
    """A few predictions expose a subclass with its own ``predict``, or a changed library."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(_PROBES, surrogate.n_features))
    if isinstance(surrogate, Trees):
        usable = np.abs(surrogate.threshold) < 1e30
        for feature, column in enumerate(x.T):
            if len(cuts := surrogate.threshold[usable & (surrogate.feature == feature)]):
                column[:] = rng.choice(cuts, _PROBES) * (1 + 1e-3 * column)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the probes have no column names
        expected = np.ravel(estimator.predict(x))
    scores = surrogate.scores(x)
    rounding = 1e-4 * np.abs(scores).max()
    if len(expected) != _PROBES:
        same = False
    elif surrogate.classes is None:
        same = np.allclose(scores[:, 0], expected, rtol=0, atol=rounding + 1e-12)
    else:
        tied = (scores >= scores.max(axis=1, keepdims=True) - rounding).sum(axis=1) > 1
        same = bool(np.all(tied | (surrogate.predict(x) == expected)))
    if not same:
        raise InputError(
            f"cannot embed this {type(estimator).__name__}: its predict does not follow from its "
            "fitted trees or weights in the usual way"
        )
