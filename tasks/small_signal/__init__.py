"""The cheapest dispatch that is N-1 secure in AC and well damped."""

from .settings import SmallSignalSettings
from .task import SmallSignal

__all__ = ["SmallSignal", "SmallSignalSettings"]
