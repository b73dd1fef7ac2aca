"""A policy's own copy of a pandapower network, so that deciding does not wait for that import."""

import hashlib
import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from .loading import CASES, load_network
from .model import Branches, Buses, Generators, Network, Piecewise, Polynomial

_TABLES = {"buses": Buses, "branches": Branches, "generators": Generators}
_FORMAT = 1


def store_network(source: str | Path, folder: Path) -> None:
    if (path := _place(source, folder)) is None:
        return
    network, arrays, lists = load_network(source), dict[str, Any](), {}
    for table, kind in _TABLES.items():
        for column in fields(kind):
            key, values = f"{table}.{column.name}", getattr(getattr(network, table), column.name)
            if column.name == "cost":
                lists[key] = [cost and asdict(cost) for cost in values]
            elif values is not None and values.dtype == object:
                lists[key] = values.tolist()
            elif values is not None:
                arrays[key] = values
    head = {"base_mva": network.base_mva, "reactive_limits": network.reactive_limits}
    np.savez_compressed(path, head=json.dumps(head), lists=json.dumps(lists), **arrays)


def stored_network(source: str | Path, folder: Path, freeze_devices: bool = False) -> Network:
    """From the folder if it has this source's copy, and otherwise from the source."""
    if (path := _place(source, folder)) is None or not path.is_file():
        return load_network(source, freeze_devices)
    with np.load(path, allow_pickle=False) as file:
        columns = dict(file)
    head, lists = (json.loads(columns.pop(name).item()) for name in ("head", "lists"))
    lists["generators.cost"] = [cost and _cost(cost) for cost in lists["generators.cost"]]
    columns |= {key: np.array(values, dtype=object) for key, values in lists.items()}
    tables = {
        table: kind(**{c.name: columns.get(f"{table}.{c.name}") for c in fields(kind)})
        for table, kind in _TABLES.items()
    }
    return Network(str(source), **head, **tables)


def _cost(parts: dict[str, list[float]]) -> Polynomial | Piecewise:
    if "coefficients" in parts:
        return Polynomial(tuple(parts["coefficients"]))
    return Piecewise(tuple(parts["mw"]), tuple(parts["cost"]))


def _place(source: str | Path, folder: Path) -> Path | None:
    """The name holds the format and the source, so a copy of anything else is never found."""
    if source not in CASES:
        if Path(source).suffix.lower() != ".json":
            return None
        source = hashlib.sha256(Path(source).read_bytes()).hexdigest()[:16]
    return folder / f"network-{_FORMAT}-{source}.npz"
