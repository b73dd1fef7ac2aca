"""A policy's learned constraint with its margin, apart from the study's own objective."""

import math
import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.var import VarData

from orchestrator.certifying.checks import Checked
from orchestrator.contract.problem import Constraint
from orchestrator.contract.task import Task, capabilities
from orchestrator.embedding.planes import plane_name, sides, within_limits
from orchestrator.errors import InputError, closest
from orchestrator.publishing.secants import with_secants
from orchestrator.publishing.vectors import Splitter, by_element
from orchestrator.surrogates.pieces import Inputs, LearnedLimits

Range = tuple[float, float]

_TOLERANCE = 1e-6  # by which a solver's value may miss a whole number, or relatively a bound


def outside(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Which values lie beyond their ends, by more than rounding."""
    room = _TOLERANCE * np.maximum(abs(low), abs(high))
    return (values < low - room) | (values > high + room)


@dataclass(frozen=True, eq=False)
class Limits:
    task: Task
    constraint: Constraint
    margin: float
    certified: Mapping[str, Range] = field(default_factory=dict)
    """The ranges outside which an instance's given value is refused."""

    def __post_init__(self) -> None:
        if not (isinstance(self.margin, numbers.Real) and 0 <= self.margin < math.inf):
            raise InputError(f"margin must be a finite number, 0 or more, not {self.margin!r}")

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """For each input, where the constraint was learnt. Beyond that it knows nothing."""
        constraint, task = self.constraint, self.task
        if isinstance(constraint, LearnedLimits) or task.ranges.names:
            inputs = constraint.inputs if isinstance(constraint, LearnedLimits) else task.ranges
            ends = zip(inputs.low.tolist(), inputs.high.tolist(), strict=True)
            return dict(zip(inputs.names, ends, strict=True))
        features = constraint.features
        if capabilities(task).has_problem:
            variables = task.problem().variables
            return {name: variables[name].bounds for name in features.columns}
        ends = zip(constraint.low.tolist(), constraint.high.tolist(), strict=True)
        return dict(zip(features.names, ends, strict=True))

    @property
    def inputs(self) -> Inputs:
        return Inputs(tuple(self.ranges), *np.array(list(self.ranges.values()), dtype=float).T)

    @cached_property
    def integers(self) -> set[str]:
        """The inputs that the simulator takes as whole numbers only."""
        task, declared = self.task, self.task.call_plan.inputs
        # A plan that states no ranges leaves the inputs' kinds to the task's own model.
        if any(math.isfinite(item.low) for item in declared) or not capabilities(task).has_problem:
            return {item.name for item in declared if item.integer}
        items = task.problem().at(0).variables.items()
        return {name for name, item in items if isinstance(item, VarData) and item.is_integer()}

    def require_possible(self, name: str, values: Any) -> None:
        """Refuse given values that the study rules out: a fraction, or one out of its range."""
        values, (low, high) = np.ravel(values), self.ranges.get(name, (-math.inf, math.inf))
        decision = name not in self.task.instance_columns and capabilities(self.task).has_problem
        if decision and len(odd := values[outside(values, low, high)]):
            raise InputError(
                f"{name} is {odd[0]:g}, and its limits were learnt from {low:g} to {high:g}"
            )
        if name in self.certified and len(odd := values[outside(values, *self.certified[name])]):
            raise InputError(
                "{} is {:g}, outside the certified range from {:g} to {:g}. To go on without a "
                "certificate, give uncertified=True, or --uncertified".format(
                    name, odd[0], *self.certified[name]
                )
            )
        if name in self.integers and len(odd := values[abs(values - values.round()) > _TOLERANCE]):
            raise InputError(f"{name} is {odd[0]:g}, and the study takes whole numbers only")

    @property
    def outputs(self) -> tuple[str, ...]:
        """The simulator's outputs that the constraint predicts."""
        constraint = self.constraint
        if isinstance(constraint, LearnedLimits):
            costs = dict.fromkeys(q.column for q in constraint.quantities if q.kind == "cost")
            return tuple(name for name in costs if sides(constraint, name))
        return (constraint.target.column,) if constraint.target.regression else ()

    def require_output(self, name: str) -> None:
        if name not in self.outputs:
            known = ", ".join(self.outputs) or "none"
            raise UnknownOutput(
                f"the policy does not predict {name!r}, only the outputs that its study's "
                f"objective names: {known}"
            )

    def given(self, inputs: Any, split: Splitter | None = None) -> dict[str, Any]:
        """The caller's entry for each input, and for what else the simulator takes of them."""
        if not hasattr(inputs, "keys"):
            raise TypeError(
                f"give the inputs as a mapping from their names, not a {type(inputs).__name__}: "
                f"{', '.join(self.ranges)}"
            )
        plan = self.task.call_plan
        wanted = dict.fromkeys([*self.ranges, *plan.simulated])
        inputs = by_element([item for item in plan.inputs if item.name in wanted], inputs, split)
        keys = list(inputs)
        if missing := [name for name in self.ranges if name not in keys]:
            # A vector of which nothing is given goes by its own name.
            vectors = {item.name: item.vector for item in plan.inputs if item.vector}
            begun = {vectors[key] for key in keys if key in vectors}
            whole = {name: vector for name, vector in vectors.items() if vector not in begun}
            missing = list(dict.fromkeys(whole.get(name, name) for name in missing))
            others = [str(key) for key in keys if key not in self.ranges]
            close = closest(missing[0], others)
            hint = f". Is {close!r} meant to be {missing[0]}?" if close else ""
            raise InputError(f"the inputs lack {', '.join(missing)}{hint}")
        return {name: inputs[name] for name in wanted if name in inputs}

    def warn_outside(self, name: str, least: float, most: float) -> None:
        """Of values that are given, and that no solver can move into the range."""
        low, high = self.ranges[name]
        room = 1e-9 * max(abs(low), abs(high))
        if least < low - room or most > high + room:
            warnings.warn(
                f"{name} is {least if least < low - room else most:g}, and the limits were learnt "
                f"from {low:g} to {high:g}: check the solution on the simulator",
                stacklevel=2,
            )

    def rows(self, x: Mapping[str, Any], outputs: Mapping[str, Any]) -> Any:
        """The constraint as a Pyomo block on bounded variables."""
        constraint = self.constraint
        if isinstance(constraint, LearnedLimits):
            return within_limits(constraint, x, self.margin)
        if tuple(self.ranges) != constraint.features.columns:  # a table has renamed a column
            x = dict(zip(constraint.features.columns, (x[n] for n in self.ranges), strict=True))
        if constraint.target.regression:
            return constraint.embed_value(x, outputs[constraint.target.column])
        return constraint.embed(x, self.margin)

    def name_of(self, row: Any) -> str | None:
        """What a row of ``rows`` protects. All rows of a classifier serve its one target."""
        constraint = self.constraint
        return (
            plane_name(row) if isinstance(constraint, LearnedLimits) else constraint.target.column
        )

    def corrected(self, checked: Checked, free: list[bool] | None = None) -> "Limits | None":
        """Limits that make up for a failed check's calls; None if they can get no tighter.

        ``free`` tells which inputs another model than the study's own may move.
        """
        constraint = self.constraint
        if not isinstance(constraint, LearnedLimits):
            if self.margin >= constraint.max_margin:
                return None
            return replace(self, margin=constraint.tighter(self.margin))
        failed = checked.labels[~checked.labels["verified"].to_numpy(dtype=bool)]
        rejected, rows = self.task.rejected(failed), self.task.call_plan.by_scenario(failed)
        # The planes speak of what was decided, whatever part of it a call has used.
        names = list(constraint.inputs.names)
        decisions = checked.rows.loc[rows.index, names]
        rows = pd.concat([decisions, rows.drop(columns=names)], axis=1)
        if free and not rejected.any() and constraint.probes is None:
            worst = rows.groupby(level=0).first()  # one row, with each scenario's outputs
            if turned := with_secants(constraint, worst, np.array(free)):
                return replace(self, constraint=turned)
        return replace(self, constraint=constraint.corrected(rows, rejected))


class UnknownOutput(InputError, KeyError):
    """Bad input, which a mapping's ``in`` and ``get`` understand too."""

    __str__ = InputError.__str__
