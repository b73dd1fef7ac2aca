"""Repeats the rows of a Pyomo block in a linopy model, once for each coordinate of a grid."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from orchestrator.errors import InputError
from orchestrator.solver.translation import Translator

_TERM = "_term"  # linopy's dimension for the terms of an expression
_ABSENT = -1  # its label for no variable
_SHORT_ROW, _GROUP_RATIO = 16, 4  # terms up to which rows are one group; from one group to the next


@dataclass(frozen=True, eq=False)
class Terms:
    """An affine expression at each coordinate. The last axis of the first two runs over terms."""

    labels: np.ndarray
    weights: np.ndarray
    constant: np.ndarray


def aligned(entries: Mapping[str, Any], model: Any) -> tuple[xr.DataArray, dict[str, Terms]]:
    """The grid that the entries span, and each of them on it. The keys name them in errors."""
    indexes: dict[Any, tuple[pd.Index, str]] = {}
    found = {}
    # A series without a named index takes the dimension that has its labels, so it comes last.
    for name in sorted(entries, key=lambda name: isinstance(entries[name], pd.Series)):
        data = _dataset(entries[name], name, model, {d: i for d, (i, _) in indexes.items()})
        for dim in data["const"].dims:
            index, owner = indexes.setdefault(dim, (data.get_index(dim), name))
            if not index.equals(own := data.get_index(dim)):
                if len(own) != len(index) or not (own.is_unique and index.isin(own).all()):
                    raise InputError(f"{name} and {owner} differ in their labels along {dim}")
                data = data.isel({dim: own.get_indexer(index)})
        found[name] = data
    sizes = {dim: len(index) for dim, (index, _) in indexes.items()}
    grid = xr.DataArray(np.zeros(tuple(sizes.values())), dims=list(sizes))
    for dim, (index, _) in indexes.items():
        nested = isinstance(index, pd.MultiIndex)
        grid = grid.assign_coords(
            xr.Coordinates.from_pandas_multiindex(index, dim) if nested else {dim: index}
        )
    terms = {}
    for name, data in found.items():
        wide = {**sizes, _TERM: data.sizes[_TERM]}
        labels, weights = (data[key].variable.set_dims(wide).values for key in ("vars", "coeffs"))
        weights = np.where(labels == _ABSENT, 0.0, weights)
        constant = np.asarray(data["const"].variable.set_dims(sizes).values)
        if not (np.isfinite(constant).all() and np.isfinite(weights).all()):
            raise InputError(f"{name} holds a NaN or an infinite number")
        terms[name] = Terms(labels, weights, constant)
    return grid, terms


def _dataset(entry: Any, name: str, model: Any, indexes: Mapping[Any, pd.Index]) -> xr.Dataset:
    entry = entry.to_linexpr() if hasattr(entry, "to_linexpr") else entry
    if isinstance(entry, linopy.LinearExpression):
        if entry.model is not model:
            raise InputError(f"{name} belongs to another model")
        return entry.data
    if isinstance(entry, pd.Series):
        same = [dim for dim, index in indexes.items() if set(index) == set(entry.index)]
        if entry.index.name is None and len(same) != 1:
            raise InputError(f"{name} is a series whose index needs the name of its dimension")
        entry = xr.DataArray(entry, dims=[entry.index.name or same[0]])
    if not isinstance(entry, xr.DataArray | numbers.Real | np.bool_):
        raise TypeError(
            f"{name} is a {type(entry).__name__}, not a linopy variable, a linear expression, a "
            "number, a pandas Series or a DataArray"
        )
    none = {"vars": (_TERM, np.empty(0, dtype=int)), "coeffs": (_TERM, np.empty(0))}
    return xr.Dataset({"const": xr.DataArray(entry).astype(float), **none})


class Copier:
    """Each Pyomo variable stands for one linopy variable at each coordinate."""

    def __init__(self, model: Any, grid: xr.DataArray, prefix: str) -> None:
        self.model, self.grid, self._prefix = model, grid, prefix
        self._labels: dict[int, np.ndarray] = {}
        self._groups = 0

    def named(self, variable: Any, name: str, low: Any = -np.inf, high: Any = np.inf) -> Any:
        """A linopy variable of its own."""
        ends = (self.grid + end for end in (low, high))
        added = self.model.add_variables(*ends, name=f"{self._prefix}_{name}")
        self._labels[id(variable)] = added.labels.transpose(*self.grid.dims).values
        return added

    def link(self, variable: Any, entry: Terms) -> None:
        """Tie a variable to an expression of the model's own."""
        if entry.labels.size:
            own, unit = (
                self._labels[id(variable)][..., None],
                min(variable.ub - variable.lb, 1) or 1,
            )
            labels = np.concatenate([own, entry.labels], axis=-1)
            weights = np.concatenate([np.ones(own.shape), -entry.weights], axis=-1) / unit
            side = np.asarray(entry.constant / unit)
            self._rows(labels[..., None, :], weights[..., None, :], "=", side[..., None])

    def copy(self, block: Any) -> None:
        translation = Translator(block).translate()
        milp, variables, matrix = translation.milp, translation.variables, translation.milp.matrix
        new = np.array([id(variable) not in self._labels for variable in variables], dtype=bool)
        for whole in (False, True):
            if len(columns := np.flatnonzero(new & (milp.integer == whole))):
                name = self._fresh_name()
                ends = (self._spread(end[columns], name) for end in (milp.low, milp.high))
                added = self.model.add_variables(*ends, name=name, integer=whole)
                labels = added.labels.transpose(*self.grid.dims, name).values
                self._labels |= {id(variables[c]): labels[..., k] for k, c in enumerate(columns)}
        # A last column and a last entry pad the rows, which are grouped by length to need little.
        known = [self._labels[id(variable)] for variable in variables]
        labels = np.stack([*known, np.full(self.grid.shape, _ABSENT)], axis=-1)
        columns, weights = np.append(matrix.indices, -1), np.append(matrix.data, 0.0)
        lengths, equal = np.diff(matrix.indptr), milp.row_low == milp.row_high
        groups = np.ceil(np.log(np.maximum(lengths, _SHORT_ROW)) / np.log(_GROUP_RATIO))
        for sign, side, kind in (
            ("=", milp.row_low, equal),
            (">=", milp.row_low, ~equal & np.isfinite(milp.row_low)),
            ("<=", milp.row_high, ~equal & np.isfinite(milp.row_high)),
        ):
            for group in np.unique(groups[kind]):
                rows = np.flatnonzero(kind & (groups == group))
                steps = np.arange(lengths[rows].max())
                at = np.where(steps < lengths[rows, None], matrix.indptr[rows, None] + steps, -1)
                self._rows(labels[..., columns[at]], weights[at], sign, side[rows])

    def _rows(self, labels: np.ndarray, weights: np.ndarray, sign: str, side: np.ndarray) -> None:
        right = self._spread(side, name := self._fresh_name())
        dims, weights = (*right.dims, _TERM), np.broadcast_to(weights, labels.shape).copy()
        data = xr.Dataset({"vars": (dims, labels), "coeffs": (dims, weights)}, right.coords)
        left = linopy.LinearExpression(data, self.model)
        self.model.add_constraints(left, sign, right, name=name)

    def _spread(self, values: np.ndarray, dim: str) -> xr.DataArray:
        """Over the grid and one more dimension."""
        wide = self.grid.expand_dims({dim: np.arange(values.shape[-1])}, axis=-1)
        return wide.copy(data=np.broadcast_to(values, wide.shape).copy())

    def _fresh_name(self) -> str:
        self._groups += 1
        return f"{self._prefix}_{self._groups}"
