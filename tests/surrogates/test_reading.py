import warnings

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import ensemble, linear_model, preprocessing, svm, tree
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline

from orchestrator import InputError
from orchestrator.surrogates import Trees, read, relu_network
from tests.embedding.models import CASES, fitted

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.normal(size=200), RNG.integers(0, 4, 200)])
Y = np.abs(X[:, 0] + X[:, 1] % 2)
TABLE = pd.DataFrame({"a b": X[:, 0], "kind": pd.Categorical(X[:, 1].astype(int))})
LGBM = {"n_estimators": 5, "verbose": -1, "n_jobs": 1}
XGB = {"n_estimators": 5, "n_jobs": 1}


def probes(surrogate, points):
    """The points, and for trees also points on each threshold and on the next float above it."""
    if not isinstance(surrogate, Trees):
        return points
    leaves = surrogate.leaves()
    corners = [leaves.upper, np.nextafter(leaves.lower, np.inf), leaves.lower]
    return np.vstack([points, *(np.where(np.abs(c) < 1e30, c, points[0]) for c in corners)])


def assert_same_predictions(estimator, points):
    surrogate = read(estimator)
    x = probes(surrogate, points)
    if surrogate.classes:
        np.testing.assert_array_equal(surrogate.predict(x), estimator.predict(x))
    else:
        np.testing.assert_allclose(surrogate.predict(x), estimator.predict(x), 1e-9, 1e-9)


@pytest.mark.parametrize("span", ["unit", "mixed"])
@pytest.mark.parametrize(("name", "classes"), CASES)
def test_predict_is_the_estimators_own_to_the_last_float(name, classes, span):
    estimator, low, high = fitted(name, classes, span)
    assert_same_predictions(estimator, np.random.default_rng(1).uniform(low, high, (300, 2)))


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (ensemble.GradientBoostingClassifier(loss="exponential", n_estimators=5), Y > 1),
        (ensemble.GradientBoostingRegressor(loss="quantile", init="zero", n_estimators=5), Y),
        (ensemble.RandomForestClassifier(4, class_weight="balanced"), np.where(Y > 1, "b", "a")),
        (lightgbm.LGBMRegressor(boosting_type="rf", subsample=0.5, subsample_freq=1, **LGBM), Y),
        (lightgbm.LGBMClassifier(boosting_type="dart", **LGBM), np.where(Y > 1, -3, 8)),
        (lightgbm.LGBMRegressor(min_child_samples=500, **LGBM), Y),
        (xgboost.XGBRFClassifier(**XGB), np.digitize(Y, [0.5, 1])),
        (xgboost.XGBClassifier(objective="binary:hinge", **XGB), Y > 1),
        (xgboost.XGBRegressor(tree_method="exact", gamma=1, **XGB), Y),
        (linear_model.RidgeClassifier(), np.digitize(Y, [0.5, 1])),
        (linear_model.SGDClassifier(random_state=0), np.where(X[:, 0] > 0, -1, -2)),
        (linear_model.Lasso(0.01, fit_intercept=False), Y),
        (svm.SVC(kernel="linear"), X[:, 0] > 0.3),
        (
            MLPRegressor(
                hidden_layer_sizes=(3, 2), activation="identity", solver="lbfgs", random_state=0
            ),
            Y,
        ),
        (make_pipeline(preprocessing.StandardScaler(with_mean=False), svm.LinearSVC()), Y > 1),
    ],
)
def test_less_common_settings_are_read_alike(estimator, y):
    assert_same_predictions(estimator.fit(X, y), X)


def test_early_stopping_and_bare_boosters_use_the_trees_that_predict_uses():
    noise = [(X, Y[::-1])]
    model = xgboost.XGBRegressor(n_estimators=20, early_stopping_rounds=2, n_jobs=1)
    assert_same_predictions(model.fit(X, Y, eval_set=noise, verbose=False), X)
    assert read(model).n_trees < model.get_booster().num_boosted_rounds()
    booster = model.get_booster()
    np.testing.assert_allclose(read(booster).predict(X), booster.inplace_predict(X), 1e-6)
    assert_same_predictions(lightgbm.LGBMRegressor(**LGBM).fit(X, Y).booster_, X)


@pytest.mark.parametrize(
    "estimator",
    [tree.DecisionTreeRegressor(), xgboost.XGBRegressor(**XGB), lightgbm.LGBMRegressor(**LGBM)],
)
def test_a_table_is_matched_by_its_column_names(estimator):
    table = TABLE.astype(float)
    surrogate = read(estimator.fit(table, Y))
    np.testing.assert_allclose(surrogate.predict(table[["kind", "a b"]]), estimator.predict(table))


def test_a_model_trained_with_missing_values_is_read_for_finite_points():
    holed = np.where(Y[:, None] > 1.5, np.nan, X)
    for model in (tree.DecisionTreeRegressor(), ensemble.HistGradientBoostingRegressor(max_iter=3)):
        assert_same_predictions(model.fit(holed, Y), X)
        with pytest.raises(InputError, match="NaN or infinite in row"):
            read(model).predict(holed)


def test_the_leaves_tile_the_space_and_carry_the_values():
    forest, low, high = fitted("forest", 3)
    surrogate, x = read(forest), np.random.default_rng(2).random((50, 1, 2))
    leaves = surrogate.leaves(low, high)
    inside = ((leaves.lower < x) & (x <= leaves.upper)).all(axis=2)
    assert (inside.sum(axis=1) == 3).all()
    np.testing.assert_allclose(inside @ leaves.value / 3, forest.predict_proba(x[:, 0]))
    np.testing.assert_allclose(surrogate.importances, forest.feature_importances_)


@pytest.mark.parametrize(
    ("estimator", "x", "y", "cause"),
    [
        (MLPClassifier(activation="tanh", max_iter=1), X, Y > 1, "'tanh'"),
        (MLPClassifier(max_iter=1), X, X > 1, "2 outputs"),
        (ensemble.HistGradientBoostingRegressor(max_iter=1), TABLE, Y, "categorical"),
        (ensemble.HistGradientBoostingRegressor(loss="poisson", max_iter=1), X, Y, "'poisson'"),
        (ensemble.GradientBoostingRegressor(init=linear_model.Ridge()), X, Y, "init estimator"),
        (lightgbm.LGBMRegressor(min_data_per_group=5, **LGBM), TABLE, X[:, 1], "categorical"),
        (lightgbm.LGBMRegressor(linear_tree=True, **LGBM), X, Y, "linear leaves"),
        (lightgbm.LGBMRegressor(objective="poisson", **LGBM), X, Y, "poisson"),
        (xgboost.XGBRegressor(enable_categorical=True, **XGB), TABLE, X[:, 1], "categorical"),
        (xgboost.XGBRegressor(objective="reg:gamma", **XGB), X, Y, "reg:gamma"),
        (xgboost.XGBRegressor(missing=0, **XGB), X, Y, "missing=0"),
        (tree.DecisionTreeRegressor(), X, X, "2 outputs"),
        (linear_model.PoissonRegressor(), X, Y, "log link"),
        (svm.SVC(), X, Y > 1, "'rbf'"),
        (KNeighborsClassifier(), X, Y > 1, "KNeighborsClassifier"),
        (make_pipeline(preprocessing.PolynomialFeatures(), svm.SVR(kernel="linear")), X, Y, "Poly"),
        (make_pipeline(preprocessing.MinMaxScaler(clip=True), linear_model.Ridge()), X, Y, "clip"),
        (GridSearchCV(linear_model.Ridge(), {"alpha": [1]}, refit=False), X, Y, "refit=False"),
    ],
)
def test_a_model_without_an_exact_form_is_refused_with_the_cause(estimator, x, y, cause):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.fit(x, y)
    with pytest.raises((ValueError, TypeError), match=cause):
        read(estimator)


@pytest.mark.parametrize(
    "estimator",
    [
        ensemble.RandomForestClassifier(),
        make_pipeline(preprocessing.StandardScaler(), MLPRegressor()),
        GridSearchCV(linear_model.Ridge(), {}),
        lightgbm.LGBMClassifier(),
        xgboost.XGBRegressor(),
    ],
)
def test_an_unfitted_model_is_refused(estimator):
    with pytest.raises(InputError, match="not fitted"):
        read(estimator)


def test_plain_weights_are_checked():
    with pytest.raises(InputError, match="transpose"):
        relu_network([np.ones((5, 2)), np.ones((1, 5))], [np.ones(5), np.ones(1)])
    with pytest.raises(InputError, match="layer 0 has a NaN"):
        relu_network([[[np.nan]]], [[0]])
    with pytest.raises(TypeError, match="relu_network"):
        read([np.ones((2, 1))])


def test_a_subclass_with_its_own_predict_is_refused():
    class Cautious(ensemble.RandomForestClassifier):
        def predict(self, X):
            return self.predict_proba(X)[:, 1] > 0.9

    with pytest.raises(InputError, match="Cautious: its predict does not follow"):
        read(Cautious(5, max_depth=2, random_state=0).fit(X, Y > 0.6))
