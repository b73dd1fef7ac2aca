"""The cheapest dispatch that survives every line outage, after corrective redispatch."""

from .settings import N1Settings
from .task import N1Dispatch

__all__ = ["N1Dispatch", "N1Settings"]
