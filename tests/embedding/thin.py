"""Models whose best rows lie in leaves far thinner than the gap at a split."""

from functools import cache

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.embedding.models import CLASSIFIERS, REGRESSORS

READERS = [
    *("tree", "forest", "extra_trees", "boosting", "hist_boosting"),
    *("lightgbm", "xgboost", "scaled_lightgbm"),
]
KINDS = ["zero", "edge", "crowded"]


@cache
def thin_model(name, kind, classify, unit=1.0):
    """A model, its training rows and its bounds. ``unit`` is that of a regressor's value.

    The best rows have a signed feature at exactly zero, a positive one at zero, or one of several
    values that are close together beside the bounds.
    """
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(-1.3, 2.9, 400), rng.random(400)])
    low, high = np.array([-1.3, 0.0]), np.array([2.9, 1.0])
    if kind == "crowded":
        x[:, 0] = rng.integers(1, 8, 400)
        special, low[0], high[0] = np.isin(x[:, 0], (3, 4)), -3e8, 7e8
    else:
        special = rng.random(400) < 0.35
        x[special, 0] = 0
    if kind == "edge":
        x[:, 0], low[0] = np.abs(x[:, 0]), 0.0
    value = 3 * special + x[:, 1] + np.sin(2 * x[:, 0]) / 2
    model = clone((CLASSIFIERS if classify else REGRESSORS)[name.removeprefix("scaled_")])
    if name == "extra_trees":
        model.set_params(max_depth=6, max_features=None)
    if name.startswith("scaled_"):
        model = make_pipeline(StandardScaler(with_mean=False), model)
    y = (special & (x[:, 1] > 0.3)).astype(int) if classify else unit * value
    return model.fit(x, y), x, low, high
