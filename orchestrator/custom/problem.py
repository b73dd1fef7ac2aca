"""The user's optimisation problem, from the study file's text or from their Pyomo model."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from orchestrator.contract.calls import Input, require_whole
from orchestrator.contract.problem import Decider, Problem
from orchestrator.custom.expressions import Reader, Terms
from orchestrator.custom.settings import CustomSettings
from orchestrator.errors import InputError
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.simulators.user_code import call_user
from orchestrator.simulators.user_files import UserFiles

_OURS = "orchestrator_inputs"
_INSTANCE_SHARE = 1e-3  # of the margin

Components: TypeAlias = dict[tuple[str, int], Any]  # by name and period


def build_problem(settings: CustomSettings, files: UserFiles) -> tuple[Problem, bool]:
    """A problem that minimises, as the loop expects, and whether the user's own maximises."""
    reader = Reader(settings.decisions, settings.instances)
    rows = [row for text in settings.constraints for row in reader.constraint(text)]
    periods = range(settings.periods)
    if settings.model is None:
        reader = Reader(settings.decisions, settings.instances, settings.cost_outputs)
        objective = reader.expression(settings.minimise or settings.maximise or "")
        terms = [objective, *(row.terms for row in rows)]
        factors = {name for term in terms for names in term if len(names) > 1 for name in names}
        model, inputs = _declared(settings, factors & set(settings.instances))
        sense = pyo.maximize if settings.maximise else pyo.minimize
        model.outputs = pyo.Var(list(product(settings.cost_outputs, periods)), dense=True)
        outputs = {
            (name, t): model.outputs[name, t] for name in settings.cost_outputs for t in periods
        }
        total = pyo.quicksum(_expression(objective, inputs | outputs, t) for t in periods)
        model.objective = pyo.Objective(expr=total, sense=sense)
    else:
        model = call_user(settings.model, files)
        inputs, outputs = _adopted(model, settings), _outputs_of(model, settings)
    model.study_constraints = pyo.ConstraintList()
    for row, period in product(rows, periods):
        body = _expression(row.terms, inputs, period)
        model.study_constraints.add(body == 0 if row.equality else body <= 0)
    (goal,) = model.component_data_objects(pyo.Objective, active=True)
    if maximises := goal.sense == pyo.maximize:
        goal.expr, goal.sense = -goal.expr, pyo.minimize
    given = {key: item for key, item in inputs.items() if key[0] in settings.instances}
    variables, fixed, priced = (
        _by_name(items, settings.periods) for items in (inputs, given, outputs)
    )
    return Problem(model, variables, fixed, priced, settings.periods), maximises


def _by_name(components: Components, periods: int) -> dict[str, Any]:
    names = dict.fromkeys(name for name, _ in components)
    if periods == 1:
        return {name: components[name, 0] for name in names}
    return {name: [components[name, t] for t in range(periods)] for name in names}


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
        require_whole(instances, self.settings.of_role("instance").values())
        decisions = self.decider.decide(instances)
        return decisions.assign(objective=-decisions["cost"]) if self.maximises else decisions


def _declared(settings: CustomSettings, coefficients: set[str]) -> tuple[Any, Components]:
    """An instance's value is a variable to fix, which is faster, unless it is a coefficient."""
    model, items = pyo.ConcreteModel(), settings.inputs
    keys = list(product(items, range(settings.periods)))
    model.x = pyo.Var([key for key in keys if key[0] not in coefficients])
    lows = {key: items[key[0]].low for key in sorted(keys) if key[0] in coefficients}
    model.given = pyo.Param(list(lows), initialize=lows, mutable=True, within=pyo.Reals)
    for name, period in model.x:
        _bound(model.x[name, period], items[name], name in settings.decisions)
    return model, {key: (model.given if key in lows else model.x)[key] for key in keys}


def _component(model: Any, name: str, period: int, periods: int) -> Any:
    """None unless it has no index, or with several periods one for each."""
    found = model.component(name)
    if found is None or found.is_indexed() != (periods > 1):
        return None
    if periods == 1:
        return found
    if set(found.index_set()) != set(range(periods)):
        return None
    if found.ctype is pyo.Param and found.mutable and period not in found:
        found[period] = 0.0
    return found[period] if found.ctype is not pyo.Param or found.mutable else found


def _adopted(model: Any, settings: CustomSettings) -> Components:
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
    index = "no index" if settings.periods == 1 else f"the index 0 to {settings.periods - 1}"
    for (name, item), period in product(settings.inputs.items(), range(settings.periods)):
        found = _component(model, name, period, settings.periods)
        decision = name in settings.decisions
        kinds = (pyo.Var, pyo.Expression) if decision else (pyo.Var, pyo.Param)
        if model.component(name) is None and not decision:  # it matters to the simulator alone
            found = ours.x.add()
        elif found is None or found.ctype not in kinds:
            wanted = " or ".join(kind.__name__ for kind in kinds)
            raise InputError(f"the model of {source} needs a {wanted} {name!r}, with {index}")
        elif found.ctype is pyo.Param and not found.parent_component().mutable:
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
        inputs[name, period] = found
    return inputs


def _outputs_of(model: Any, settings: CustomSettings) -> Components:
    """A variable that is named like a kept output, and stands in the objective alone, is that."""
    (goal,) = model.component_data_objects(pyo.Objective, active=True)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    tied = {id(variable) for row in rows for variable in identify_variables(row.expr)}
    priced = {id(variable) for variable in identify_variables(goal.expr, include_fixed=False)}
    numbers = [name for name, kind in settings.output_types().items() if kind in ("float", "int")]
    found: Components = {}
    for name in numbers:
        items = [_component(model, name, t, settings.periods) for t in range(settings.periods)]
        if priced & (ids := set(map(id, items))) and not tied & ids:
            found |= {(name, period): item for period, item in enumerate(items)}
    return found


def _bound(variable: Any, item: Input, decision: bool) -> None:
    low, high = variable.bounds if decision else (None, None)
    variable.domain = pyo.Integers if item.integer and decision else pyo.Reals
    variable.setlb(item.low if low is None else max(low, item.low))
    variable.setub(item.high if high is None else min(high, item.high))


def _expression(terms: Terms, inputs: Components, period: int) -> Any:
    return pyo.quicksum(
        math.prod((inputs[name, period] for name in names), start=coefficient)
        for names, coefficient in terms.items()
    )
