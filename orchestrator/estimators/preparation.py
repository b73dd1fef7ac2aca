"""The checks and the standardisation that our estimators share."""

import math
import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from orchestrator.errors import InputError
from orchestrator.surrogates.scaling import Scaling


def require(
    name: str, value: Any, low: float, below: float = math.inf, whole: bool = False
) -> None:
    """Refuse a hyperparameter outside ``low <= value < below``."""
    if not isinstance(value, numbers.Integral if whole else numbers.Real) or not (
        low <= float(value) < below
    ):
        limit = f" and below {below:g}" if below < math.inf else ""
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind}, at least {low:g}{limit}, not {value!r}")


def weighted_rows(
    x: np.ndarray, y: np.ndarray, sample_weight: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of positive weight, and their weights."""
    weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    if weights.shape != (len(y),) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError("sample_weight needs one finite number, 0 or more, for each row")
    if not weights.any():
        raise InputError("every sample weight is zero")
    return x[weights > 0], y[weights > 0], weights[weights > 0]


def distinct_rows(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equal rows merged, with their weights added up."""
    rows = np.column_stack([x, y])
    order = np.lexsort(rows.T)
    firsts = np.flatnonzero(np.append(True, np.diff(rows[order], axis=0).any(axis=1)))
    kept = rows[order[firsts]]
    return kept[:, :-1], kept[:, -1], np.add.reduceat(weights[order], firsts)


def standardised(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Scaling]:
    """Columns of mean 0 and variance 1 followed by a column of ones, and the scaling used."""
    mean = np.average(x, axis=0, weights=weights)
    spread = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
    spread = np.where(np.ptp(x, axis=0) > 0, spread, 1.0)
    return np.column_stack([(x - mean) / spread, np.ones(len(x))]), Scaling(mean, spread)


def rows_to_predict(estimator: Any, x: Any) -> np.ndarray:
    check_is_fitted(estimator)
    return validate_data(estimator, x, reset=False, dtype=float)
