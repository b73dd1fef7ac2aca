"""Every kind of model that can be embedded, small and on two features, and ways to query one."""

import warnings
from functools import cache

import numpy as np
import pyomo.environ as pyo
from lightgbm import LGBMClassifier, LGBMRegressor
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.solvers.highs import Highs
from sklearn import ensemble, linear_model, preprocessing, svm, tree
from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from xgboost import XGBClassifier, XGBRegressor

from orchestrator import embed
from orchestrator.estimators import LinearTreeRegressor, PrunedMLPClassifier, TobitRegressor

SPANS = {
    "unit": ([0.0, 0.0], [1.0, 1.0]),
    "tiny": ([1e-5, -1e-5], [3e-5, 1e-5]),
    "large": ([300.0, -2000.0], [1300.0, 1000.0]),
    "mixed": ([0.0, 1000.0], [1e-5, 1010.0]),
}


def _standard(model):
    return make_pipeline(preprocessing.StandardScaler(), model)


_FEW = {"n_estimators": 3, "max_depth": 3, "random_state": 0}
_MLP = {"hidden_layer_sizes": (5, 4), "solver": "lbfgs", "max_iter": 60, "random_state": 1}
_LGBM = {"n_estimators": 3, "num_leaves": 5, "learning_rate": 0.6, "verbose": -1, "n_jobs": 1}
_HIST = {"max_iter": 3, "max_leaf_nodes": 5, "learning_rate": 0.6}
CLASSIFIERS = {
    "tree": tree.DecisionTreeClassifier(max_leaf_nodes=12, random_state=0),
    "forest": ensemble.RandomForestClassifier(**_FEW),
    "extra_trees": ensemble.ExtraTreesClassifier(**_FEW),
    "boosting": ensemble.GradientBoostingClassifier(learning_rate=0.6, **_FEW),
    "hist_boosting": ensemble.HistGradientBoostingClassifier(**_HIST),
    "lightgbm": LGBMClassifier(**_LGBM),
    "xgboost": XGBClassifier(learning_rate=0.6, n_jobs=1, **_FEW),
    "logistic": _standard(linear_model.LogisticRegression()),
    "linear_svm": _standard(svm.LinearSVC()),
    "mlp": _standard(MLPClassifier(**_MLP)),
    "pruned_mlp": PrunedMLPClassifier((6, 6), 0.3, epochs=60, learning_rate=0.05, random_state=0),
    "scaled_forest": make_pipeline(
        preprocessing.RobustScaler(),
        preprocessing.MinMaxScaler((-1, 3)),
        ensemble.RandomForestClassifier(**_FEW),
    ),
    "search": GridSearchCV(
        make_pipeline(preprocessing.MaxAbsScaler(), tree.DecisionTreeClassifier(random_state=0)),
        {"decisiontreeclassifier__max_depth": [2, 3]},
        cv=2,
    ),
}
REGRESSORS = {
    "tree": tree.DecisionTreeRegressor(max_leaf_nodes=12, random_state=0),
    "forest": ensemble.RandomForestRegressor(**_FEW),
    "extra_trees": ensemble.ExtraTreesRegressor(**_FEW),
    "boosting": ensemble.GradientBoostingRegressor(learning_rate=0.6, **_FEW),
    "hist_boosting": ensemble.HistGradientBoostingRegressor(**_HIST),
    "lightgbm": LGBMRegressor(**_LGBM),
    "xgboost": XGBRegressor(learning_rate=0.6, n_jobs=1, **_FEW),
    "ridge": _standard(linear_model.Ridge()),
    "linear_svm": _standard(svm.SVR(kernel="linear")),
    "mlp": TransformedTargetRegressor(
        _standard(MLPRegressor(**_MLP)), transformer=preprocessing.StandardScaler()
    ),
    "linear_tree": LinearTreeRegressor(max_leaf_nodes=4, step=1.0),
    "tobit": TobitRegressor(),
    "scaled_xgboost": _standard(XGBRegressor(learning_rate=0.6, n_jobs=1, **_FEW)),
}
# A name and a number of classes, which is 0 for a regressor.
CASES = [(name, classes) for name in CLASSIFIERS for classes in (2, 3)] + [
    (name, 0) for name in REGRESSORS
]


@cache
def fitted(name, classes, span="unit"):
    """A model of a curved boundary or surface, and the bounds of its training rows."""
    low, high = map(np.array, SPANS[span])
    u = np.random.default_rng(0).random((300, 2))
    height = 4 * u[:, 0] + 3 * u[:, 1] ** 2 + np.sin(7 * u[:, 0]) - 2
    model = clone(CLASSIFIERS[name] if classes else REGRESSORS[name])
    y = np.maximum(height, 0)
    if is_classifier(model):
        y = np.digitize(height, [1.2] if classes == 2 else [0.3, 1.8])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(low + u * (high - low), y), low, high


def model_with(estimator, low, high, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(low)), bounds=lambda _, j: (float(low[j]), float(high[j])))
    m.learned = embed(estimator, m.x, **options)
    return m


def point(m):
    return np.array([[variable.value for variable in m.x.values()]])


def solve_unchecked(m):
    """Pyomo's own interface to HiGHS, which neither checks nor repairs: the block on its own."""
    result = Highs().solve(
        m, threads=1, rel_gap=0, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    if result.solution_status != SolutionStatus.optimal:
        return None
    result.solution_loader.load_solution()
    return result.incumbent_objective


def grid(low, high, steps=150):
    axes = [np.linspace(a, b, steps) for a, b in zip(low, high, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(low))
