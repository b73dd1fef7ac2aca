"""Trained models as plain arrays: read from other libraries, evaluated and stored without them."""

from orchestrator.surrogates.linear_tree import LinearTree
from orchestrator.surrogates.network import Network, relu_network
from orchestrator.surrogates.reading import read
from orchestrator.surrogates.storage import Surrogate, load, save
from orchestrator.surrogates.trees import Leaves, Trees, constant

__all__ = [
    "Leaves",
    "LinearTree",
    "Network",
    "Surrogate",
    "Trees",
    "constant",
    "load",
    "read",
    "relu_network",
    "save",
]
