"""The AC power flow of a dispatch, intact and after each outage, with its derivatives."""

from .flows import AcSimulator
from .gauges import CURVED_COST, SLACK
from .system import System, build_system, without_weak_plants

__all__ = ["CURVED_COST", "SLACK", "AcSimulator", "System", "build_system", "without_weak_plants"]
