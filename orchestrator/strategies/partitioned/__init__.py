"""Strategies for a MILP whose plan a simulator judges in parts, such as the hours of a schedule."""

from orchestrator.strategies.partitioned.ledger import Ledger, Search
from orchestrator.strategies.partitioned.mode_cuts import ModeCuts, ModeCutSettings
from orchestrator.strategies.partitioned.problem import Partitioned, Solved, Space, solve_alone
from orchestrator.strategies.partitioned.sensitivity import SensitivityCuts, SensitivitySettings
from orchestrator.strategies.partitioned.trees import PartitionTrees, TreeSettings

__all__ = [
    "Ledger",
    "ModeCutSettings",
    "ModeCuts",
    "PartitionTrees",
    "Partitioned",
    "Search",
    "SensitivityCuts",
    "SensitivitySettings",
    "Solved",
    "Space",
    "TreeSettings",
    "solve_alone",
]
