"""Exact questions about the set that a tree ensemble accepts."""

from orchestrator.regions.forest import Forest, prepare
from orchestrator.regions.queries import adjust, closest, reliable, volume
from orchestrator.regions.query import Result

__all__ = ["Forest", "Result", "adjust", "closest", "prepare", "reliable", "volume"]
