"""A caller's vectors, in whatever holds them, as one entry for each element."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from orchestrator.contract.calls import Input, spread_out
from orchestrator.errors import InputError

Keys = list[Any]  # of a vector's elements: 0, 1, … or their names
Splitter = Callable[[str, Keys, Any], Any]


def by_element(
    inputs: Sequence[Input], given: Any, split: Splitter | None = None
) -> dict[str, Any]:
    """``given`` with each vector spread out. An element under its own name goes first.

    ``split`` turns another library's array into a list or a mapping, and passes anything else.
    """
    found = {key: given[key] for key in given.keys()}  # noqa: SIM118
    for name, keys in vectors_among(inputs, found).items():
        found[name] = _keyed(name, keys, split(name, keys, found[name]) if split else found[name])
    return spread_out(inputs, found)


def vectors_among(inputs: Sequence[Input], given: Mapping[str, Any]) -> dict[str, Keys]:
    """The elements' keys, for each vector that is given whole."""
    vectors: dict[str, Keys] = {}
    for item in inputs:
        if item.vector is not None and item.vector in given:
            vectors.setdefault(item.vector, []).append(item.key)
    return vectors


def matched(keys: Keys, labels: Iterable[Any]) -> list[Any] | None:
    """The label of each element, if the labels are their names, or count them from 0 or from 1.

    >>> matched(["7", "mill"], ["mill", 7]), matched([0, 1], [2, 1]), matched([0, 1], [4, 7])
    ([7, 'mill'], [1, 2], None)
    """
    labels = list(labels)
    known = {str(label): label for label in labels}
    for wanted in (keys, range(1, len(keys) + 1)) if keys[0] == 0 else (keys,):
        if len(labels) == len(keys) and all(str(key) in known for key in wanted):
            return [known[str(key)] for key in wanted]
    return None


def _keyed(name: str, keys: Keys, vector: Any) -> Mapping[Any, Any]:
    if isinstance(vector, IndexedComponent_slice):
        vector = pyo.Reference(vector)
    if isinstance(vector, numbers.Real) and len(keys) == 1:
        vector = [vector]
    if isinstance(vector, list | tuple) or (isinstance(vector, np.ndarray) and vector.ndim == 1):
        if len(vector) != len(keys):
            raise InputError(f"{name} has {len(keys)} elements, and {len(vector)} were given")
        return dict(zip(keys, vector, strict=True))
    if isinstance(vector, pyo.Component) and vector.is_indexed():
        labels = list(vector.index_set() if vector.index_set().isfinite() else vector)
    elif isinstance(vector, Mapping | pd.Series | pd.DataFrame):
        labels = list(vector.keys())
    else:
        kind = "one number" if isinstance(vector, numbers.Real) else f"a {type(vector).__name__}"
        raise InputError(f"{name} has {len(keys)} elements: give a list or a mapping, not {kind}")
    if (own := matched(keys, labels)) is None:
        raise InputError(
            f"{name} has the {len(keys)} elements {_some(keys)}, and {len(labels)} were given, "
            f"under {_some(labels)}. Use the same keys, or give a list in the elements' order"
        )
    return {key: vector[label] for key, label in zip(keys, own, strict=True)}


def _some(keys: Keys, shown: int = 4) -> str:
    return ", ".join(map(str, keys[:shown])) + ", …" * (len(keys) > shown)
