"""The economic dispatch that a surrogate is embedded in, and the exact secure one."""

from .costs import cost_lines
from .economic import economic_dispatch
from .exact import ExactDispatch

__all__ = ["ExactDispatch", "cost_lines", "economic_dispatch"]
