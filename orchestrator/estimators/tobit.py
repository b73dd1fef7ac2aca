"""The Tobit model: a linear model of a quantity that cannot fall below a floor."""

from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import validate_data

from orchestrator.estimators.newton import minimise
from orchestrator.estimators.preparation import (
    distinct_rows,
    require,
    rows_to_predict,
    standardised,
    weighted_rows,
)
from orchestrator.surrogates import relu_network


class TobitRegressor(RegressorMixin, BaseEstimator):
    """Predicts ``max(floor, x @ coef_ + intercept_)``, which takes one binary in a MILP.

    Fitted by maximum likelihood, with normal noise of deviation ``scale_`` on the linear part. A
    target at or below the floor says only that the linear part plus noise was no higher.

    Args:
        floor: Where the target is censored.
        alpha: L2 penalty on the standardised coefficients.
    """

    def __init__(self, floor: float = 0.0, alpha: float = 1e-6) -> None:
        self.floor = floor
        self.alpha = alpha

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        require("floor", self.floor, -np.finfo(float).max)
        require("alpha", self.alpha, 0)
        x, y = validate_data(self, X, y, y_numeric=True, dtype=float)
        x, y, weights = distinct_rows(*weighted_rows(x, y, sample_weight))
        design, scaling = standardised(x, weights)
        excess = np.maximum(y - self.floor, 0)
        unit = excess.max() or 1.0
        theta = _most_likely(design, excess / unit, weights, self.alpha)

        self.scale_ = unit / theta[-1]
        self.coef_ = self.scale_ * theta[:-2] / scaling.divisor
        self.intercept_ = self.floor + self.scale_ * theta[-2] - self.coef_ @ scaling.centre
        self.surrogate_ = relu_network(
            [self.coef_[:, None], [[1.0]]], [[self.intercept_ - self.floor], [self.floor]]
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        rows = rows_to_predict(self, X)
        return self.surrogate_.predict(rows)


def _most_likely(
    design: np.ndarray, y: np.ndarray, weights: np.ndarray, alpha: float
) -> np.ndarray:
    """Olsen's parameters (β/σ, 1/σ), in which the negative log-likelihood is convex.

    With r = y/σ - x·β/σ, a row above the floor costs r²/2 + log σ, and one on it -log Φ(r).
    """
    terms, seen = np.column_stack([-design, y]), y > 0
    count = weights[seen].sum()
    # The small penalty on everything keeps the optimum finite when the fit is perfect.
    penalty = np.append(np.full(design.shape[1] - 1, alpha), [0, 0]) + 1e-10

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if theta[-1] <= 0:
            return np.inf, theta, theta
        r = terms @ theta
        cost, slope, curvature = r**2 / 2, r.copy(), np.ones(len(r))
        log_below = log_ndtr(r[~seen])
        mills = np.exp(-cost[~seen] - log_below) / np.sqrt(2 * np.pi)
        cost[~seen], slope[~seen] = -log_below, -mills
        curvature[~seen] = np.clip(mills * (mills + r[~seen]), 0, 1)
        gradient = terms.T @ (weights * slope) + penalty * theta
        hessian = terms.T @ (terms * (weights * curvature)[:, None]) + np.diag(penalty)
        gradient[-1] -= count / theta[-1]
        hessian[-1, -1] += count / theta[-1] ** 2
        value = weights @ cost - count * np.log(theta[-1]) + penalty @ theta**2 / 2
        return value, gradient, hessian

    return minimise(loss, np.append(np.zeros(design.shape[1]), 1.0))
