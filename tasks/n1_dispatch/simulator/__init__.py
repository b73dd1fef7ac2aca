"""The grid as arrays, and the test of whether a dispatch survives its outages."""

from .rules import Rule, broken_rules, hinges, outage_rule, rule_along
from .security import N1Simulator
from .system import System, build_system

__all__ = [
    "N1Simulator",
    "Rule",
    "System",
    "broken_rules",
    "build_system",
    "hinges",
    "outage_rule",
    "rule_along",
]
