"""The economic dispatch that a surrogate is embedded in, and the exact secure one."""

from .conflicts import blame, require_a_secure_dispatch
from .economic import economic_dispatch
from .exact import ExactDispatch

__all__ = ["ExactDispatch", "blame", "economic_dispatch", "require_a_secure_dispatch"]
