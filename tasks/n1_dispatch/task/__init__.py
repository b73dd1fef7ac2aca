"""What the loop sees of the study, and how its training rows are drawn."""

from .dispatch import N1Dispatch

__all__ = ["N1Dispatch"]
