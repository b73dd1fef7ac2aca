"""Stable low-voltage DC grids: the least change, the safest design, the widest box."""

from .settings import LvdcSettings
from .task import Lvdc

__all__ = ["Lvdc", "LvdcSettings"]
