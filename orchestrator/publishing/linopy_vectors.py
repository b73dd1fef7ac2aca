"""Finds the dimension of a linopy variable or a data array that runs over a vector's elements."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import linopy
import pandas as pd
import xarray as xr

from orchestrator.contract.calls import Input
from orchestrator.embedding.aligning import TERM
from orchestrator.errors import InputError
from orchestrator.publishing.vectors import Keys, matched, vectors_among

_ARRAYS = (linopy.Variable, linopy.LinearExpression, xr.DataArray)


class LinopyVectors:
    """A ``Splitter`` for one call of ``add_to``.

    Elements without names follow the labels' order, which the first array with those labels sets.
    """

    def __init__(self, declared: Sequence[Input], inputs: Any, prices: Mapping[str, Any]) -> None:
        given = dict(inputs) if isinstance(inputs, Mapping) else {}
        singles = [given[item.name] for item in declared if item.name in given]
        self._orders: dict[frozenset[Any], list[Any]] = {}
        # The limits repeat along the dimensions of single inputs, and the other ones of vectors.
        self._repeating = {dim for entry in (*singles, *prices.values()) for dim in _indexes(entry)}
        for name, keys in vectors_among(declared, given).items():
            if len(own := self._fitting(name, keys, given[name])) == 1:
                self._repeating |= set(_indexes(given[name])) - set(own)
        self._repeating.discard(None)

    def __call__(self, name: str, keys: Keys, vector: Any) -> Any:
        if isinstance(vector, pd.DataFrame):
            fits = _fits(keys, vector.columns)
            return (
                [vector[label] for label in self._labels(keys, vector.columns)] if fits else vector
            )
        if not isinstance(vector, (pd.Series, *_ARRAYS)):
            return vector
        fitting, indexes = self._fitting(name, keys, vector), _indexes(vector)
        if len(fitting) > 1:
            raise InputError(
                f"the elements of {name} could lie along {' or '.join(map(str, fitting))}: rename "
                f"their dimension to {name}, or give a list of the elements"
            )
        if not fitting:
            sizes = (
                ", ".join(f"{dim or 'index'} ({len(at)})" for dim, at in indexes.items()) or "none"
            )
            labelled = "" if keys[0] == 0 else f", labelled by their names such as {keys[0]!r}"
            raise InputError(
                f"{name} needs a dimension of its own for its {len(keys)} elements{labelled}. "
                f"Its dimensions are: {sizes}"
            )
        index = indexes[fitting[0]]
        places = index.get_indexer(self._labels(keys, index)).tolist()
        if isinstance(vector, pd.Series):
            return vector.iloc[places].tolist()
        return [vector.isel({fitting[0]: place}) for place in places]

    def _fitting(self, name: str, keys: Keys, vector: Any) -> list[Any]:
        free = {dim: at for dim, at in _indexes(vector).items() if dim not in self._repeating}
        fitting = [dim for dim, index in free.items() if _fits(keys, index)]
        return [name] if name in fitting else fitting

    def _labels(self, keys: Keys, index: pd.Index) -> list[Any]:
        return matched(keys, index) or self._orders.setdefault(frozenset(index), list(index))


def _fits(keys: Keys, index: pd.Index) -> bool:
    if matched(keys, index):
        return True
    labels = all(isinstance(label, str | numbers.Integral) for label in index)  # and so no times
    return keys[0] == 0 and len(index) == len(keys) and index.is_unique and labels


def _indexes(entry: Any) -> dict[Any, pd.Index]:
    """The labels along each dimension."""
    if isinstance(entry, pd.Series):
        return {entry.index.name: entry.index}
    dims = [dim for dim in entry.dims if dim != TERM] if isinstance(entry, _ARRAYS) else []
    return {dim: entry.indexes.get(dim, pd.RangeIndex(entry.sizes[dim])) for dim in dims}
