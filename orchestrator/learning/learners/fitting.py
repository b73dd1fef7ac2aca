"""What every learner does: check hyperparameters, fit on one thread, and return plain arrays."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orchestrator.errors import InputError, suggestion
from orchestrator.learning.learners.space import Space
from orchestrator.sections import Param
from orchestrator.surrogates import Surrogate, constant, read
from orchestrator.surrogates.scaling import Scaling, scale_inputs, unscale_output

_FIXED = {"n_jobs": 1, "random_state": 0}  # the study's seed and Ray decide these
_COUNTS = ("n_estimators", "max_iter", "epochs", "max_samples")  # cut down for a test fit
_NARROW = 1e-4  # a feature's range, below which a tree could split it in too few places


@dataclass(frozen=True)
class Learner:
    name: str
    regression: bool
    estimator: Callable[[bool], Any]  # an unfitted regressor for True, classifier for False
    space: Space
    defaults: Mapping[str, Param]
    control: tuple[str, ...]  # the hyperparameters that matter for decisions
    max_margin: float  # the top of the margin search
    standardise: bool = False

    def check(self, params: Mapping[str, Param]) -> None:
        """Raise InputError for an unknown or impossible hyperparameter, by a small test fit."""
        counts = {key: {**self.defaults, **params}.get(key) for key in _COUNTS}
        brief = {key: min(n, 10) for key, n in counts.items() if type(n) is int}
        per_feature = [v for k, v in params.items() if k.startswith("monoton")]
        width = len(per_feature[0]) if per_feature and isinstance(per_feature[0], list) else 2
        x = np.random.default_rng(0).random((60, width))
        y = np.maximum(x[:, 0] - 0.2, 0) if self.regression else x[:, 0] > 0.5
        self.fit(x, y, {**params, **brief}, seed=0)

    def fit(
        self,
        x: np.ndarray,
        y: np.ndarray,
        params: Mapping[str, Param],
        seed: int,
        weights: np.ndarray | None = None,
        surplus: np.ndarray | None = None,
    ) -> Surrogate:
        """``params`` override the defaults. A classifier's classes are False and True.

        ``surplus`` is by how much each row passes. Only an estimator that asks for it gets it.
        """
        from sklearn.utils.validation import has_fit_parameter
        from threadpoolctl import threadpool_limits

        estimator = self._configured(params, seed)
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float if self.regression else bool)
        if not len(y):
            raise InputError(f"no rows to fit the {self.name} model to")
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise InputError(f"the rows for the {self.name} model hold a NaN or an infinity")
        if np.all(y == y[0]):
            return constant(x.shape[1], y[0].item(), None if self.regression else (False, True))

        inputs = _standard(x) if self.standardise else _magnified(x)
        output = _standard(y) if self.standardise and self.regression else Scaling()
        target = (y - output.centre) / output.divisor if self.regression else y
        extra = {} if weights is None else {"sample_weight": np.asarray(weights, dtype=float)}
        if surplus is not None and has_fit_parameter(estimator, "surplus"):
            extra["surplus"] = surplus
        with threadpool_limits(1), warnings.catch_warnings():
            # A budget of iterations is a hyperparameter like any other; the test metrics judge it.
            warnings.filterwarnings("ignore", ".*(converge|Maximum iterations|batch_size)")
            try:
                estimator.fit((x - inputs.centre) / inputs.divisor, target, **extra)
                surrogate = read(estimator)
            except Exception as error:
                if not isinstance(error, ValueError | TypeError) and not _from_booster(error):
                    raise
                cause = str(error).strip().partition("\nStack trace")[0]
                raise InputError(f"cannot fit the {self.name} model: {cause}") from error
        if self.standardise or np.any(inputs.divisor != 1):
            surrogate = scale_inputs(surrogate, inputs)
        if self.standardise and self.regression:
            surrogate = unscale_output(surrogate, output)
        return _with_boolean_classes(surrogate)

    def _configured(self, params: Mapping[str, Param], seed: int) -> Any:
        estimator = self.estimator(self.regression)
        own = estimator.get_params()
        known = sorted({*own, *self.space, *self.defaults} - set(_FIXED))
        for key in params:
            if key not in known:
                hint = suggestion(key, known)
                raise InputError(f"{self.name} has no hyperparameter {key!r}. {hint}")
        settings: dict[str, Any] = {**self.defaults, **params}
        if "hidden_layer_sizes" in own:
            shape = {key: settings.pop(key) for key in ("layers", "width")}
            for key, count in shape.items():
                if type(count) is not int or count < 1:
                    raise InputError(f"{self.name}: {key} must be 1 or more, not {count!r}")
            settings.setdefault("hidden_layer_sizes", [shape["width"]] * shape["layers"])
        if isinstance(weight := settings.get("class_weight"), int | float):
            if not weight > 0:
                raise InputError(f"{self.name}: class_weight must be positive, not {weight}")
            settings["class_weight"] = {0: weight, 1: 1}  # a number weighs the rejected rows
        fixed = {**_FIXED, "random_state": seed}
        if type(estimator).__module__.startswith("sklearn."):
            del fixed["n_jobs"]  # already one by default
        return estimator.set_params(**settings, **{k: v for k, v in fixed.items() if k in own})


def _standard(values: np.ndarray) -> Scaling:
    spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)
    return Scaling(values.mean(axis=0), spread)


def _magnified(x: np.ndarray) -> Scaling:
    """scikit-learn's trees split no values closer than 1e-7. A power of two rounds nothing.

    A feature that varies only by the rounding of its terms is left as it is.
    """
    span = np.ptp(x, axis=0)
    narrow = (span < _NARROW) & (span > 1e-6 * np.abs(x).max(axis=0))
    return Scaling(divisor=np.where(narrow, np.ldexp(1.0, np.frexp(span)[1]), 1.0))


def _from_booster(error: Exception) -> bool:
    return type(error).__module__.startswith(("lightgbm", "xgboost"))


def _with_boolean_classes(surrogate: Surrogate) -> Surrogate:
    """XGBoost reports the classes as 0 and 1."""
    if surrogate.classes is None:
        return surrogate
    return replace(surrogate, classes=(False, True))
