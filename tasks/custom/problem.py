"""The user's optimisation problem, from the study file's text or from their Pyomo model."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from orchestrator.task import Decider, InputError, LearnedConstraint, Problem

from .linear import Reader, Terms
from .settings import CustomSettings, Input, require_whole
from .user_code import call_user
from .user_files import UserFiles

_OURS = "orchestrator_inputs"
_INSTANCE_SHARE = 1e-3  # of the margin


def build_problem(settings: CustomSettings, files: UserFiles) -> tuple[Problem, bool]:
    """A problem that minimises, as the loop expects, and whether the user's own maximises."""
    reader = Reader(settings.decisions, settings.instances)
    rows = [row for text in settings.constraints for row in reader.constraint(text)]
    if settings.model is None:
        reader = Reader(settings.decisions, settings.instances, settings.cost_outputs)
        objective = reader.expression(settings.minimise or settings.maximise or "")
        terms = [objective, *(row.terms for row in rows)]
        factors = {name for term in terms for names in term if len(names) > 1 for name in names}
        model, inputs = _declared(settings, factors & set(settings.instances))
        sense = pyo.maximize if settings.maximise else pyo.minimize
        model.outputs = pyo.Var(settings.cost_outputs)
        outputs = dict(model.outputs.items())
        model.objective = pyo.Objective(expr=_expression(objective, inputs | outputs), sense=sense)
    else:
        model = call_user(settings.model, files)
        inputs, outputs = _adopted(model, settings), _outputs_of(model, settings)
    model.study_constraints = pyo.ConstraintList()
    for row in rows:
        body = _expression(row.terms, inputs)
        model.study_constraints.add(body == 0 if row.equality else body <= 0)
    (goal,) = model.component_data_objects(pyo.Objective, active=True)
    if maximises := goal.sense == pyo.maximize:
        goal.expr, goal.sense = -goal.expr, pyo.minimize
    given = {name: inputs[name] for name in settings.instances}
    return Problem(model, inputs, given, outputs), maximises


def margin_on_decisions(constraint: LearnedConstraint, given: Collection[str]) -> LearnedConstraint:
    """A tree's margin is a share of each range, so this all but lifts it from the given columns.

    No decision can move an instance out of the gap that a margin opens between two leaves.
    """
    shares = np.where(np.isin(constraint.features.columns, list(given)), _INSTANCE_SHARE, 1.0)
    return replace(constraint, high=constraint.low + shares * (constraint.high - constraint.low))


@dataclass(frozen=True)
class UserDecider:
    """Checks whole numbers, and shows a maximised objective beside the cost, its negative."""

    decider: Decider
    settings: CustomSettings
    maximises: bool

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        require_whole(instances, self.settings.instances)
        decisions = self.decider.decide(instances)
        return decisions.assign(objective=-decisions["cost"]) if self.maximises else decisions


def _declared(settings: CustomSettings, coefficients: set[str]) -> tuple[Any, dict[str, Any]]:
    """An instance's value is a variable to fix, which is faster, unless it is a coefficient."""
    model, items = pyo.ConcreteModel(), settings.inputs
    model.x = pyo.Var([name for name in items if name not in coefficients])
    lows = {name: items[name].low for name in sorted(coefficients)}
    model.given = pyo.Param(list(lows), initialize=lows, mutable=True, within=pyo.Reals)
    for name in model.x:
        _bound(model.x[name], items[name], name in settings.decisions)
    return model, {name: (model.given if name in lows else model.x)[name] for name in items}


def _adopted(model: Any, settings: CustomSettings) -> dict[str, Any]:
    """The component of the user's model for each input, within the study file's bounds."""
    source = settings.model
    if not isinstance(model, pyo.ConcreteModel):
        raise InputError(f"{source} must return a ConcreteModel, not {type(model).__name__}")
    if (count := len(list(model.component_data_objects(pyo.Objective, active=True)))) != 1:
        raise InputError(f"the model of {source} needs one active objective, and has {count}")
    ours = pyo.Block(concrete=True)
    model.add_component(_OURS, ours)
    ours.x, ours.links = pyo.VarList(), pyo.ConstraintList()
    inputs = {}
    for name, item in settings.inputs.items():
        found, decision = model.component(name), name in settings.decisions
        kinds = (pyo.Var, pyo.Expression) if decision else (pyo.Var, pyo.Param)
        if found is None and not decision:  # it matters to the simulator alone
            found = ours.x.add()
        elif found is None or found.ctype not in kinds or found.is_indexed():
            wanted = " or ".join(kind.__name__ for kind in kinds)
            raise InputError(f"the model of {source} needs a {wanted} {name!r}, with no index")
        elif found.ctype is pyo.Param and not found.mutable:
            raise InputError(f"in the model of {source}, the Param {name!r} needs mutable=True")
        elif found.ctype is pyo.Expression:
            ours.links.add((variable := ours.x.add()) == found.expr)
            found = variable
        if found.is_variable_type():
            if found.is_integer() and not item.integer:
                raise InputError(f"{name} is an integer in {source}, so give it `integer: true`")
            if not decision:
                found.unfix()
            _bound(found, item, decision)
        elif found(exception=False) is None:
            found.set_value(item.low)
        inputs[name] = found
    return inputs


def _outputs_of(model: Any, settings: CustomSettings) -> dict[str, Any]:
    """A variable that is named like a kept output, and stands in the objective alone, is that."""
    (goal,) = model.component_data_objects(pyo.Objective, active=True)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    tied = {id(variable) for row in rows for variable in identify_variables(row.expr)}
    priced = {id(variable) for variable in identify_variables(goal.expr, include_fixed=False)}
    numbers = [name for name, kind in settings.output_types().items() if kind in ("float", "int")]
    found = {name: model.component(name) for name in numbers}
    return {name: item for name, item in found.items() if id(item) in priced - tied}


def _bound(variable: Any, item: Input, decision: bool) -> None:
    low, high = variable.bounds if decision else (None, None)
    variable.domain = pyo.Integers if item.integer and decision else pyo.Reals
    variable.setlb(item.low if low is None else max(low, item.low))
    variable.setub(item.high if high is None else min(high, item.high))


def _expression(terms: Terms, inputs: Mapping[str, Any]) -> Any:
    return pyo.quicksum(
        math.prod((inputs[name] for name in names), start=coefficient)
        for names, coefficient in terms.items()
    )
