"""The grid as arrays, and the test of whether a dispatch survives its outages."""

from .rules import Rule, broken_rule, outage_rule
from .security import N1Simulator
from .system import System, build_system

__all__ = ["N1Simulator", "Rule", "System", "broken_rule", "build_system", "outage_rule"]
