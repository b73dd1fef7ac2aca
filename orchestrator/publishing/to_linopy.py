"""A policy's limits in a linopy model: the Pyomo block's rows, at each coordinate of the inputs."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.embedding.aligning import Terms, aligned
from orchestrator.embedding.planes import output_rows, sides
from orchestrator.embedding.repeating import Copier
from orchestrator.errors import InputError
from orchestrator.publishing.limits import Limits
from orchestrator.publishing.linopy_vectors import LinopyVectors
from orchestrator.solver.milp import Milp
from orchestrator.surrogates.pieces import LearnedLimits

# After these a solver may or may not hold a solution, and linopy loads whatever it has.
_STOPPED_EARLY = ("time_limit", "iteration_limit", "terminated_by_limit", "suboptimal", "imprecise")
_TOLERANCE = 1e-5  # by which such a solution may miss a row, a bound or a whole number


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
        spread = limits.given(inputs, LinopyVectors(limits.task.call_plan.inputs, inputs, prices))
        given = {f"the input {key}": spread[key] for key in limits.ranges}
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
            if key in limits.integers and entries[key].weights.any():
                template.x[key].domain = pyo.Integers
        template.rows = limits.rows(template.x, template.estimate)

        self._x = {key: self._copier.named(template.x[key], key, *ends[key]) for key in entries}
        self._outputs: dict[str, Any] = {}
        if not isinstance(limits.constraint, LearnedLimits):
            self._outputs = {
                key: self._copier.named(y, key) for key, y in template.estimate.items()
            }
        for key, entry in entries.items():
            self._copier.link(template.x[key], entry)
        self._copier.copy(template.rows, limits.name_of)
        for output, label in zip(prices, priced, strict=True):
            self._price(model, output, terms[label].constant)
        self.outputs: Mapping[str, Any] = _Outputs(self)

    def decisions(self) -> pd.DataFrame:
        """The simulator's inputs at the model's solution, a row for each coordinate."""
        model = self._copier.model
        if not _is_solved(model):
            ending = model.termination_condition
            why = f"its solve ended as {ending}" if ending else "it has not been solved"
            raise InputError(f"the model holds no solution: {why}")
        if any("solution" not in x.data for x in self._x.values()):
            raise InputError("the model holds no solution with these limits: solve it again")
        grid = self._copier.grid
        columns = {name: np.ravel(x.solution.transpose(*grid.dims)) for name, x in self._x.items()}
        for name in self._limits.integers & set(columns):
            columns[name] = columns[name].round() + 0.0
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
        rows = self._attached(output_rows(constraint, parts, quantity, output, exact))
        self._copier.copy(rows, self._limits.name_of)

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
        limits.require_possible(name, entry.constant[known])
        limits.warn_outside(name, entry.constant[known].min(), entry.constant[known].max())
    values = entry.constant.round() if name in limits.integers else entry.constant
    return np.where(known, values, low), np.where(known, values, high)


def _is_solved(model: Any) -> bool:
    """The status "ok" alone says only that the solver ran."""
    if model.status != "ok" or model.termination_condition not in _STOPPED_EARLY:
        return model.status == "ok" and model.termination_condition == "optimal"
    if any("solution" not in model.variables[name].data for name in model.variables):
        return False
    held = model.matrices
    x, whole = held.sol * held.var_scaling, np.isin(held.vtypes, ("B", "I"))
    low = np.where(held.vtypes == "S", 0.0, held.lb)  # a semi-continuous variable may be off
    ends = (
        np.where(held.sense == "<", -np.inf, held.b),
        np.where(held.sense == ">", np.inf, held.b),
    )
    milp = Milp(np.zeros(len(x)), 0.0, held.A, *ends, low, held.ub, whole)
    nearest = np.clip(milp.rounded(x), milp.low, milp.high)
    kept = not milp.misses(x, np.full(len(held.b), _TOLERANCE)).any()
    return kept and np.allclose(x, nearest, atol=_TOLERANCE)


def _free_name(model: Any, name: str | None) -> str:
    def taken(prefix: str) -> bool:
        return any(known.startswith(f"{prefix}_") for known in model.variables)

    if name is not None and taken(name):
        raise InputError(f"the model already has variables named {name}_…; give another name")
    return name or next(n for k in count() if not taken(n := f"limits{k or ''}"))
