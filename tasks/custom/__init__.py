"""A user's own simulator and problem, described in the study file."""

from .settings import CustomSettings
from .task import Custom

__all__ = ["Custom", "CustomSettings"]
