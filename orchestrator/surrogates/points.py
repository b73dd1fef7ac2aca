"""What goes into a surrogate and what comes out."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from orchestrator.errors import InputError

Label: TypeAlias = bool | int | float | str


def as_points(x: Any, n_features: int, names: Sequence[str] | None) -> np.ndarray:
    """Rows of finite floats. A table's columns are matched by name if the model knows names."""
    if names is not None and any(isinstance(c, str) for c in getattr(x, "columns", ())):
        x = x[keys_for(names, x.columns, "the table's columns")]
    try:
        points = np.atleast_2d(np.asarray(x, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"features must be numbers: {error}") from None
    if points.ndim != 2 or points.shape[1] != n_features:
        raise InputError(f"expected rows of {n_features} features, not shape {points.shape}")
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        name = repr(names[column]) if names else column
        raise InputError(f"feature {name} is NaN or infinite in row {row + 1}")
    return points


def keys_for(names: Sequence[str], keys: Iterable[Any], holder: str) -> list[Any]:
    """The key of each feature. LightGBM writes the spaces in a name as underscores."""
    listed = list(keys)
    known = {str(key).replace(" ", "_"): key for key in listed} | {key: key for key in listed}
    if missing := [name for name in names if name not in known]:
        raise InputError(f"{holder} lack the model's features {', '.join(missing)}")
    return [known[name] for name in names]


def outcome(
    scores: np.ndarray, classes: Sequence[Label] | None, last_wins_ties: bool = False
) -> np.ndarray:
    """A regressor's only score, or the class with the highest score."""
    if classes is None:
        return scores[:, 0]
    if last_wins_ties:
        return np.array(classes)[::-1][scores[:, ::-1].argmax(axis=1)]
    return np.array(classes)[scores.argmax(axis=1)]


def class_index(classes: Sequence[Label], label: Any) -> int:
    """The position of a label. With the classes False and True, no label means True."""
    if label is None and all(isinstance(c, bool) for c in classes):
        label = True
    if label is None:
        raise InputError(f"a classifier needs a label, one of {list(classes)}")
    if np.ndim(label) or label not in classes:
        raise InputError(f"label {label!r} is not one of the model's classes {list(classes)}")
    return classes.index(label)
