"""From a fitted estimator to a surrogate. A library is imported only when its model is read."""

from typing import Any

from orchestrator.surrogates.storage import Surrogate


def read(estimator: Any) -> Surrogate:
    """The plain arrays of a fitted model, with the same ``predict``.

    Raises TypeError for a kind of model that has no exact MILP form, and InputError (a ValueError)
    for one that is unfitted or has a setting without such a form.
    """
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

        return read_sklearn(estimator, read)
    raise TypeError(
        f"cannot embed a {type(estimator).__name__}: give a fitted scikit-learn, LightGBM or "
        "XGBoost model, or a network's weights through orchestrator.estimators.relu_network"
    )
