"""What the loop sees of the study, and what it says when the limits leave no dispatch."""

from .dispatch import AcDispatch

__all__ = ["AcDispatch"]
