"""Learn a simulator's constraint, embed it in a MILP, and certify the decisions on the simulator.

The names that docs/python.md lists are the public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Resolved on first use, so that importing the package costs nothing.
_HOMES = {
    "InputError": "orchestrator.errors",
    "RunError": "orchestrator.errors",
    "embed": "orchestrator.embedding",
    "load_policy": "orchestrator.study.policies",
    "run": "orchestrator.study.loop",
    "solve": "orchestrator.solver",
}
_MODULES = ("estimators", "regions")

__all__ = [
    "InputError",
    "RunError",
    "embed",
    "estimators",
    "load_policy",
    "regions",
    "run",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"orchestrator.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'orchestrator' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
