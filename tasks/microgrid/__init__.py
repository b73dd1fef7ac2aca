"""Resilient day-ahead scheduling of a microgrid, with the simulator in the loop."""

from .settings import MicrogridSettings
from .task import Microgrid

__all__ = ["Microgrid", "MicrogridSettings"]
