"""A policy's limits in a linopy model: the Pyomo block's rows, at each coordinate of the inputs."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.embedding.planes import output_rows, sides
from orchestrator.embedding.repeating import Copier, Terms, aligned
from orchestrator.errors import InputError
from orchestrator.publishing.limits import Limits
from orchestrator.surrogates.pieces import LearnedLimits


class AddedLimits:
    """Public: ``outputs`` and ``decisions``."""

    def __init__(
        self, limits: Limits, model: Any, inputs: Any, prices: Mapping[str, Any], name: str | None
    ) -> None:
        if not isinstance(model, linopy.Model):
            raise TypeError(
                f"expected a linopy model, not a {type(model).__name__}. A PyPSA network gives "
                "one with n.optimize.create_model(); for Pyomo there is policy.embed"
            )
        given = {f"the input {key}": entry for key, entry in limits.given(inputs).items()}
        for output in prices:
            limits.require_output(output)
        priced = {f"the price of {key}": entry for key, entry in prices.items()}
        grid, terms = aligned(given | priced, model)
        if moving := [label for label in priced if terms[label].labels.size]:
            raise InputError(f"{moving[0]} must be numbers")
        if prices and model.objective.expression.empty:
            raise InputError("prices are added to the model's objective, so set that first")

        self._limits, self._copier = limits, Copier(model, grid, _free_name(model, name))
        self._template = template = pyo.ConcreteModel()
        template.x, template.estimate = pyo.Var(list(limits.ranges)), pyo.Var(limits.outputs)
        entries = dict(zip(limits.ranges, (terms[label] for label in given), strict=True))
        ends = {key: _bounds(limits, key, entry) for key, entry in entries.items()}
        for key, (low, high) in ends.items():
            template.x[key].bounds = (float(low.min()), float(high.max()))
        template.rows = limits.rows(template.x, template.estimate)

        self._x = {key: self._copier.named(template.x[key], key, *ends[key]) for key in entries}
        self._outputs: dict[str, Any] = {}
        if not isinstance(limits.constraint, LearnedLimits):
            self._outputs = {
                key: self._copier.named(y, key) for key, y in template.estimate.items()
            }
        for key, entry in entries.items():
            self._copier.link(template.x[key], entry)
        self._copier.copy(template.rows)
        for output, label in zip(prices, priced, strict=True):
            self._price(model, output, terms[label].constant)
        self.outputs: Mapping[str, Any] = _Outputs(self)

    def decisions(self) -> pd.DataFrame:
        """The simulator's inputs at the model's solution, a row for each coordinate."""
        if self._copier.model.status != "ok":
            raise InputError("the model holds no solution")
        grid = self._copier.grid
        columns = {name: np.ravel(x.solution.transpose(*grid.dims)) for name, x in self._x.items()}
        return pd.DataFrame(columns, index=grid.to_series().index if grid.ndim else None)

    def output(self, name: str) -> Any:
        """Nothing is known of how it will be used, so it is exact, at a binary for each plane."""
        self._limits.require_output(name)
        if name not in self._outputs:
            constraint, output = self._limits.constraint, self._template.estimate[name]
            assert isinstance(constraint, LearnedLimits)
            self._outputs[name] = self._copier.named(output, name)
            self._add_rows(next(iter(sides(constraint, name).values())), output, exact=True)
        return self._outputs[name]

    def _price(self, model: Any, name: str, price: np.ndarray) -> None:
        """The objective alone sees these variables, and pushes each against its own planes."""
        constraint, copier = self._limits.constraint, self._copier
        known = sides(constraint, name) if isinstance(constraint, LearnedLimits) else {}
        for sign in (1, -1):
            weights = np.where(sign * price * (1 if model.sense == "min" else -1) > 0, price, 0.0)
            if not weights.any():
                continue
            if sign in known:
                bound = self._attached(pyo.Var())
                variable = copier.named(bound, f"{name}_{'at_least' if sign > 0 else 'at_most'}")
                self._add_rows(known[sign], bound, exact=False)
            else:
                variable = self.output(name)
            cost = (variable * copier.grid.copy(data=weights)).sum()
            model.objective.expression = model.objective.expression + cost

    def _add_rows(self, quantity: int, output: Any, exact: bool) -> None:
        constraint, parts = self._limits.constraint, self._template.rows.parts
        assert isinstance(constraint, LearnedLimits)
        self._copier.copy(self._attached(output_rows(constraint, parts, quantity, output, exact)))

    def _attached(self, component: Any) -> Any:
        self._template.add_component(f"part_{len(self._template.component_map())}", component)
        return component


class _Outputs(Mapping[str, Any]):
    def __init__(self, added: AddedLimits) -> None:
        self._added, self._names = added, added._limits.outputs

    def __getitem__(self, name: str) -> Any:
        return self._added.output(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _bounds(limits: Limits, name: str, entry: Terms) -> tuple[np.ndarray, np.ndarray]:
    """An input's range at each coordinate, or its value where that is a number."""
    known, (low, high) = ~entry.weights.any(axis=-1), limits.ranges[name]
    if known.any():
        limits.warn_outside(name, entry.constant[known].min(), entry.constant[known].max())
    return np.where(known, entry.constant, low), np.where(known, entry.constant, high)


def _free_name(model: Any, name: str | None) -> str:
    def taken(prefix: str) -> bool:
        return any(known.startswith(f"{prefix}_") for known in model.variables)

    if name is not None and taken(name):
        raise InputError(f"the model already has variables named {name}_…; give another name")
    return name or next(n for k in count() if not taken(n := f"limits{k or ''}"))
