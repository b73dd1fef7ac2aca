"""What one call needs of a node, and how many such calls a cluster can hold."""

from collections.abc import Iterable, Mapping
from typing import Any

from orchestrator.errors import InputError

PRIVATE = "orchestrator-private"  # the label of a head that no other node is to join

_RAYS = {"cores": ("CPU", 1), "memory_gb": ("memory", 2**30), "gpus": ("GPU", 1)}
_OPTIONS = {"CPU": "num_cpus", "memory": "memory", "GPU": "num_gpus"}


def in_rays_terms(resources: Mapping[str, float]) -> dict[str, float]:
    """Ray's names and units.

    >>> in_rays_terms({"cores": 2, "memory_gb": 0.5, "psse": 1})
    {'CPU': 2, 'memory': 536870912.0, 'psse': 1}
    """
    terms = {name: _RAYS.get(name, (name, 1)) for name in resources}
    return {term: resources[name] * unit for name, (term, unit) in terms.items()}


def ray_options(resources: Mapping[str, float]) -> dict[str, Any]:
    """The arguments under which a task asks for these, or a node offers them."""
    amounts = in_rays_terms(resources)
    named = {option: amounts.pop(term) for term, option in _OPTIONS.items() if term in amounts}
    return {**named, "resources": amounts}


def places(needs: Mapping[str, float], nodes: Iterable[Mapping[str, float]]) -> int:
    """A call runs on one node, so what is left over on several is of no use.

    >>> places({"cores": 2, "psse": 1}, [{"CPU": 8}, {"CPU": 5, "psse": 4}])
    2
    """
    amounts = in_rays_terms(needs).items()
    return sum(
        min(int(node.get(term, 0) / need + 1e-9) for term, need in amounts) for node in nodes
    )


def require_valid(needs: Mapping[str, float]) -> None:
    for name, amount in needs.items():
        if name in (*_OPTIONS, "object_store_memory"):
            raise InputError(f"resources: write cores, memory_gb or gpus, not {name}")
        if name != "memory_gb" and (amount < 1e-4 or (amount > 1 and amount % 1)):
            raise InputError(f"resources: {name} must be a share of one or whole, not {amount:g}")


def described(needs: Mapping[str, float]) -> str:
    return ", ".join(f"{name}: {amount:g}" for name, amount in needs.items())


def nowhere(needs: Mapping[str, float]) -> InputError:
    wanted = described(needs)
    return InputError(
        f"no node has the resources that one call of the simulator needs ({wanted}). A node "
        "offers them with `orchestrator cluster --resource NAME=AMOUNT`, and a private cluster "
        "with engine.resources. Its cores are its workers."
    )
