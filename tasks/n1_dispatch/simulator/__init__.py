"""The grid as arrays, and the test of whether a dispatch survives its outages."""

from .security import N1Simulator
from .system import System, build_system

__all__ = ["N1Simulator", "System", "build_system"]
