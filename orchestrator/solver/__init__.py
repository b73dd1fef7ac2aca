"""The only door to the MILP solver. Importing it, or ``solver.matrix``, does not import Pyomo."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from orchestrator.solver.result import Result, Status

if TYPE_CHECKING:
    from orchestrator.solver.solving import Solver, solve

__all__ = ["Result", "Solver", "Status", "solve"]


def __getattr__(name: str) -> Any:
    if name in ("Solver", "solve"):
        return getattr(import_module("orchestrator.solver.solving"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
