"""Repeats the rows of a Pyomo block in a linopy model, once for each coordinate of a grid."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import linopy
import numpy as np
import xarray as xr

from orchestrator.embedding.aligning import ABSENT, TERM, Terms
from orchestrator.embedding.naming import distinct, plain_name
from orchestrator.solver.translation import Translator

_SHORT_ROW, _GROUP_RATIO = 16, 4  # terms up to which rows are one group; from one group to the next


class Copier:
    """Each Pyomo variable stands for one linopy variable at each coordinate."""

    def __init__(self, model: Any, grid: xr.DataArray, prefix: str) -> None:
        self.model, self.grid, self._prefix = model, grid, prefix
        self._labels: dict[int, np.ndarray] = {}
        self._groups = 0
        self._names: set[str] = set()

    def named(
        self, variable: Any, name: str, low: Any = -np.inf, high: Any = np.inf
    ) -> linopy.Variable:
        """A linopy variable of its own."""
        ends = (self.grid + end for end in (low, high))
        added = self.model.add_variables(
            *ends, name=self._fresh_name(plain_name(name)), integer=variable.is_integer()
        )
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

    def copy(self, block: Any, name_of: Callable[[Any], str | None]) -> None:
        """Rows with a name are labelled by it, in a constraint that is named by its first word."""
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
        labels = np.stack([*known, np.full(self.grid.shape, ABSENT)], axis=-1)
        columns, weights = np.append(matrix.indices, -1), np.append(matrix.data, 0.0)
        lengths, equal = np.diff(matrix.indptr), milp.row_low == milp.row_high
        groups = np.ceil(np.log(np.maximum(lengths, _SHORT_ROW)) / np.log(_GROUP_RATIO))
        names = [name_of(row) for row in translation.constraints]
        labelled = np.array(distinct(plain_name(name or "") for name in names), dtype=object)
        words = [re.split(r"\W", plain_name(name.split()[0]))[0] if name else "" for name in names]
        for sign, side, kind in (
            ("=", milp.row_low, equal),
            (">=", milp.row_low, ~equal & np.isfinite(milp.row_low)),
            ("<=", milp.row_high, ~equal & np.isfinite(milp.row_high)),
        ):
            alike = defaultdict(list)
            for row in np.flatnonzero(kind).tolist():
                alike[words[row], groups[row]].append(row)
            for (word, _), rows in alike.items():
                steps = np.arange(lengths[rows].max())
                at = np.where(steps < lengths[rows, None], matrix.indptr[rows, None] + steps, -1)
                naming = (word, labelled[rows]) if word else ()
                self._rows(labels[..., columns[at]], weights[at], sign, side[rows], *naming)

    def _rows(
        self,
        labels: np.ndarray,
        weights: np.ndarray,
        sign: str,
        side: np.ndarray,
        word: str = "",
        row_names: np.ndarray | None = None,
    ) -> None:
        right = self._spread(side, name := self._fresh_name(word), row_names)
        dims, weights = (*right.dims, TERM), np.broadcast_to(weights, labels.shape).copy()
        data = xr.Dataset({"vars": (dims, labels), "coeffs": (dims, weights)}, right.coords)
        left = linopy.LinearExpression(data, self.model)
        self.model.add_constraints(left, sign, right, name=name)

    def _spread(
        self, values: np.ndarray, dim: str, labels: np.ndarray | None = None
    ) -> xr.DataArray:
        """Over the grid and one more dimension."""
        labels = np.arange(values.shape[-1]) if labels is None else labels
        wide = self.grid.expand_dims({dim: labels}, axis=-1)
        return wide.copy(data=np.broadcast_to(values, wide.shape).copy())

    def _fresh_name(self, word: str = "") -> str:
        self._groups += not word
        (name,) = distinct([f"{self._prefix}_{word or self._groups}"], self._names)
        self._names.add(name)
        return name
