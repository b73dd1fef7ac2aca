"""Each learner's estimator, defaults and search space. Every space can trade size for accuracy."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from orchestrator.errors import InputError, suggestion
from orchestrator.learning.learners.fitting import Learner
from orchestrator.learning.learners.space import Choice, Integers, Reals

# The top of the margin search: a share of each range, a vote above one half, and a logit.
_RULE, _VOTE, _LOGIT = 0.1, 0.45, 10.0
_EXTRAS = ("lightgbm", "xgboost")
_ONLY_REGRESSION = {"linear_tree": True, "tobit": True, "pruned_mlp": False, "surplus_mlp": False}


def _create(module: str, classifier: str, regressor: str, regression: bool) -> Any:
    return getattr(import_module(module), regressor if regression else classifier)()


def _pair(module: str, stem: str) -> Callable[[bool], Any]:
    return partial(_create, module, f"{stem}Classifier", f"{stem}Regressor")


def _catalogue(regression: bool) -> list[Learner]:
    def entry(name: str, estimator: Callable[[bool], Any], **fields: Any) -> Learner:
        return Learner(name, regression, estimator, **fields)

    leaf_rows, rounds = Integers(1, 50, log=True), Integers(10, 100, log=True)
    rate, penalty = Reals(0.05, 0.5, log=True), Reals(1e-3, 1e3, log=True)
    shape = {"layers": Integers(1, 3), "width": Integers(8, 50, log=True)}
    decay = Reals(1e-3, 0.3, log=True)
    impurity = {} if regression else {"criterion": Choice(("gini", "entropy"))}
    forests = [
        entry(
            name,
            _pair("sklearn.ensemble", stem),
            space={
                "n_estimators": Integers(5, 40, log=True),
                "max_depth": Integers(3, 10),
                "min_samples_leaf": leaf_rows,
                "max_features": Reals(0.3, 1.0),
            },
            defaults={"n_estimators": 20, "max_depth": 6, "min_samples_leaf": 1},
            control=("n_estimators", "max_depth"),
            max_margin=_VOTE,
        )
        for name, stem in (("forest", "RandomForest"), ("extra_trees", "ExtraTrees"))
    ]
    boosters = [
        entry(
            name,
            _pair(module, stem),
            space={count: rounds, size: sizes, "learning_rate": rate},
            defaults={count: 40, size: default, "learning_rate": 0.2, **more},
            control=(count, size),
            max_margin=_LOGIT,
        )
        for name, module, stem, count, size, sizes, default, more in (
            ("boosting", "sklearn.ensemble", "GradientBoosting",
             "n_estimators", "max_depth", Integers(2, 5), 3, {}),
            ("hist_boosting", "sklearn.ensemble", "HistGradientBoosting",
             "max_iter", "max_leaf_nodes", Integers(4, 32, log=True), 12,
             {"early_stopping": False}),
            ("lightgbm", "lightgbm", "LGBM",
             "n_estimators", "num_leaves", Integers(4, 32, log=True), 12, {"verbose": -1}),
            ("xgboost", "xgboost", "XGB",
             "n_estimators", "max_depth", Integers(2, 5), 3, {}),
        )
    ]  # fmt: skip
    strength = "alpha" if regression else "C"
    return [
        entry(
            "tree",
            _pair("sklearn.tree", "DecisionTree"),
            space={
                "max_leaf_nodes": Integers(8, 512, log=True),
                "min_samples_leaf": leaf_rows,
                **impurity,
            },
            defaults={"max_leaf_nodes": 128, "min_samples_leaf": 1},
            control=("max_leaf_nodes", "min_samples_leaf"),
            max_margin=_RULE,
        ),
        *forests,
        *boosters,
        entry(
            "linear",
            partial(_create, "sklearn.linear_model", "LogisticRegression", "Ridge"),
            space={strength: penalty},
            defaults={strength: 1.0, "max_iter": 1000},
            control=(strength,),
            max_margin=_LOGIT,
            standardise=True,
        ),
        entry(
            "svm",
            partial(_create, "sklearn.svm", "LinearSVC", "LinearSVR"),
            space={"C": penalty},
            defaults={"C": 1.0},
            control=("C",),
            max_margin=3.0,  # the support vectors lie at 1
            standardise=True,
        ),
        entry(
            "mlp",
            _pair("sklearn.neural_network", "MLP"),
            space={**shape, "alpha": decay},
            defaults={"layers": 2, "width": 20, "alpha": 0.03, "learning_rate_init": 0.005},
            control=("width", "alpha"),
            max_margin=_LOGIT,
            standardise=True,
        ),
        entry(
            "pruned_mlp",
            _pair("orchestrator.estimators", "PrunedMLP"),
            space={**shape, "alpha": decay, "sparsity": Reals(0.3, 0.85)},
            defaults={"layers": 3, "width": 50, "alpha": 0.03, "sparsity": 0.7},
            control=("sparsity", "alpha"),
            max_margin=_LOGIT,
        ),
        entry(
            "surplus_mlp",
            _pair("orchestrator.estimators", "SurplusMLP"),
            space={"layers": Integers(1, 4), "width": Integers(16, 96, log=True)},
            defaults={"layers": 3, "width": 64, "epochs": 100},
            control=("width",),
            max_margin=0.3,  # of the surplus
        ),
        entry(
            "linear_tree",
            _pair("orchestrator.estimators", "LinearTree"),
            space={
                "max_leaf_nodes": Integers(2, 12),
                "min_samples_leaf": Integers(10, 500, log=True),
                "first_cut": Choice((None, *(tenths / 10 for tenths in range(1, 9)))),
            },
            defaults={"max_leaf_nodes": 3, "min_samples_leaf": 200, "first_cut": None},
            control=("max_leaf_nodes",),
            max_margin=_LOGIT,
        ),
        entry(
            "tobit",
            _pair("orchestrator.estimators", "Tobit"),
            space={"alpha": Reals(1e-6, 10.0, log=True)},
            defaults={"alpha": 1e-6},
            control=(),
            max_margin=_LOGIT,
        ),
    ]


def names() -> list[str]:
    return [entry.name for entry in _catalogue(False)]


def learner(name: str, regression: bool) -> Learner:
    """The learner of that name, for a numeric target or for an accepted-or-not one."""
    found = {entry.name: entry for entry in _catalogue(regression)}
    suitable = [key for key in found if _ONLY_REGRESSION.get(key, regression) == regression]
    choices = f"Choose from: {', '.join(suitable)}"
    if name not in found:
        raise InputError(f"unknown model {name!r}. {suggestion(name, suitable, 'Choose from')}")
    if name not in suitable:
        target = "a number" if regression else "a class"
        raise InputError(f"the model {name!r} cannot learn {target}. {choices}")
    if name in _EXTRAS and find_spec(name) is None:
        raise InputError(f"the model {name!r} needs: pip install 'grid-orchestrator[{name}]'")
    return found[name]
