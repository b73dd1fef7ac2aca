"""scikit-learn estimators made to be embedded, and ``relu_network`` for your own weights."""

from orchestrator.estimators.linear_tree import LinearTreeRegressor
from orchestrator.estimators.pruned_mlp import PrunedMLPClassifier
from orchestrator.estimators.surplus_mlp import SurplusMLPClassifier
from orchestrator.estimators.tobit import TobitRegressor
from orchestrator.surrogates import relu_network

__all__ = [
    "LinearTreeRegressor",
    "PrunedMLPClassifier",
    "SurplusMLPClassifier",
    "TobitRegressor",
    "relu_network",
]
