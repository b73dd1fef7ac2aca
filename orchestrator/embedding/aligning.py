"""Puts linopy expressions, series and data arrays on one grid of coordinates."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from orchestrator.errors import InputError

TERM = "_term"  # linopy's dimension for the terms of an expression
ABSENT = -1  # its label for no variable
_UNNAMED = "_unnamed"  # the dimension of a series whose index has no name


@dataclass(frozen=True, eq=False)
class Terms:
    """An affine expression at each coordinate. The last axis of the first two runs over terms."""

    labels: np.ndarray
    weights: np.ndarray
    constant: np.ndarray


@dataclass(frozen=True, eq=False)
class _Axis:
    """The labels along a dimension of the grid, or one level of them, such as PyPSA's period."""

    dim: Any
    name: Any
    labels: pd.Index
    owner: str

    def places(self, own: pd.Index) -> np.ndarray | None:
        """Of each label within ``own``. None unless the two have the same labels."""
        if self.labels.equals(own):
            return np.arange(len(own))
        if own.is_unique and own.nlevels == self.labels.nlevels and set(own) == set(self.labels):
            return own.get_indexer(self.labels)
        return None


def aligned(entries: Mapping[str, Any], model: Any) -> tuple[xr.DataArray, dict[str, Terms]]:
    """The grid that the entries span, and each of them on it. The keys name them in errors."""
    given = {name: _dataset(entry, name, model) for name, entry in entries.items()}

    def precedence(name: str) -> tuple[bool, bool, int]:
        data = given[name]
        return not data.sizes[TERM], _UNNAMED in data.dims, -data["const"].ndim

    axes: list[_Axis] = []
    found = {name: _placed(given[name], name, axes) for name in sorted(given, key=precedence)}
    indexes = {axis.dim: axis.labels for axis in axes if axis.name == axis.dim}
    sizes = {dim: len(index) for dim, index in indexes.items()}
    grid = xr.DataArray(np.zeros(tuple(sizes.values())), dims=list(sizes))
    for dim, index in indexes.items():
        nested = isinstance(index, pd.MultiIndex)
        grid = grid.assign_coords(
            xr.Coordinates.from_pandas_multiindex(index, dim) if nested else {dim: index}
        )
    terms = {}
    for name, data in found.items():
        wide = {**sizes, TERM: data.sizes[TERM]}
        labels, weights = (data[key].variable.set_dims(wide).values for key in ("vars", "coeffs"))
        weights = np.where(labels == ABSENT, 0.0, weights)
        constant = np.asarray(data["const"].variable.set_dims(sizes).values)
        if not (np.isfinite(constant).all() and np.isfinite(weights).all()):
            raise InputError(f"{name} holds a NaN or an infinite number")
        terms[name] = Terms(labels, weights, constant)
    return grid, terms


def _placed(data: xr.Dataset, name: str, axes: list[_Axis]) -> xr.Dataset:
    """An entry along the grid's dimensions. One that it brings itself joins ``axes``."""
    if (index := data.indexes.get(_UNNAMED)) is not None and index.nlevels > 1:
        spanned = {axis.dim for axis in axes if axis.name in index.names}
        if len(spanned) > 1 and index.is_unique:  # a long series, such as by scenario and hour
            data = data.unstack(_UNNAMED)
    own = {dim: data.get_index(dim) for dim in data["const"].dims}
    lacking = [axis for axis in axes if not any(a.name in own for a in axes if a.dim == axis.dim)]
    picks = {}
    for dim, index in own.items():
        axis = next((axis for axis in axes if axis.name == dim), None)
        axis = axis or _meant(name, dim, index, lacking, varies=bool(data.sizes[TERM]))
        if axis is None:
            levels = [key for key, at in data.coords.items() if at.dims == (dim,) and key != dim]
            axes.append(axis := _Axis(dim, dim, index, name))
            axes += [_Axis(dim, key, pd.Index(data[key].to_index()), name) for key in levels]
        # The labels may be those of one level, whatever their name.
        same = [axis, *(other for other in axes if other.dim == axis.dim and axis.name == axis.dim)]
        places = next((at for one in same if (at := one.places(index)) is not None), None)
        if places is None:
            raise InputError(f"{name} and {axis.owner} differ in their labels along {axis.name}")
        picks[dim] = xr.Variable(axis.dim, places)
    return data.drop_vars(list(data.coords)).isel(picks)


def _meant(
    name: str, dim: Any, index: pd.Index, lacking: list[_Axis], varies: bool
) -> _Axis | None:
    """The axis that a dimension of another name stands for, or None if it is a new one.

    Taken for new, a misnamed one would put each hour's decision under the load of every hour.
    """
    same = [axis for axis in lacking if axis.places(index) is not None]
    # That two dimensions count alike may be chance.
    if len(same) == 1 and (dim == _UNNAMED or not pd.api.types.is_numeric_dtype(index)):
        return same[0]
    if dim == _UNNAMED and not lacking:
        raise InputError(f"{name} is a series whose index needs the name of its dimension")
    if lacking and (same or not varies):
        along = "an index without a name" if dim == _UNNAMED else dim
        raise InputError(
            f"{name} runs along {along}, and {lacking[0].owner} along {lacking[0].dim}. If these "
            "are the same, give them one name and the same labels. If not, give an array that "
            "has both dimensions"
        )
    return None


def _dataset(entry: Any, name: str, model: Any) -> xr.Dataset:
    entry = entry.to_linexpr() if hasattr(entry, "to_linexpr") else entry
    if isinstance(entry, linopy.LinearExpression):
        if entry.model is not model:
            raise InputError(f"{name} belongs to another model")
        return entry.data
    if isinstance(entry, pd.Series):
        entry = xr.DataArray(entry, dims=[entry.index.name or _UNNAMED])
    if not isinstance(entry, xr.DataArray | numbers.Real | np.bool_):
        raise TypeError(
            f"{name} is a {type(entry).__name__}, not a linopy variable, a linear expression, a "
            "number, a pandas Series or a DataArray"
        )
    none = {"vars": (TERM, np.empty(0, dtype=int)), "coeffs": (TERM, np.empty(0))}
    return xr.Dataset({"const": xr.DataArray(entry).astype(float), **none})
