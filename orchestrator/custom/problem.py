"""The user's optimisation problem, from the study file's text or from their Pyomo model."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from orchestrator.contract.calls import Input, require_whole
from orchestrator.contract.problem import Decider, Problem
from orchestrator.custom.convexity import Symbols
from orchestrator.custom.expressions import Reader
from orchestrator.custom.piecewise import Builder
from orchestrator.custom.settings import CustomSettings
from orchestrator.custom.terms import Row, Terms, weighted_sum
from orchestrator.errors import InputError
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.simulators.user_code import call_user
from orchestrator.simulators.user_files import UserFiles

_OURS = "orchestrator_inputs"
_INSTANCE_SHARE = 1e-3  # of the margin

Components: TypeAlias = dict[tuple[str, int], Any]  # by name and period


def build_problem(settings: CustomSettings, files: UserFiles) -> tuple[Problem, bool]:
    """A problem that minimises, as the loop expects, and whether the user's own maximises."""
    symbols, objective, rows = read_problem(settings)
    periods = range(settings.periods)
    if settings.model is None:
        model, inputs = _declared(settings, _parameters(symbols, objective, rows))
        model.outputs = pyo.Var(list(product(settings.cost_outputs, periods)), dense=True)
        outputs = {key: model.outputs[key] for key in product(settings.cost_outputs, periods)}
    else:
        model = call_user(settings.model, files)
        inputs, outputs = _adopted(model, settings), _outputs_of(model, settings)
    model.study_constraints = pyo.ConstraintList()
    model.study_atoms = atoms = pyo.Block(concrete=True)
    atoms.x, atoms.rows = pyo.VarList(), pyo.ConstraintList()
    builders = [
        Builder(
            atoms, symbols, {n: item for (n, t), item in (inputs | outputs).items() if t == period}
        )
        for period in periods
    ]
    if settings.model is None:
        total = pyo.quicksum(build(objective) for build in builders)
        sense = pyo.maximize if settings.maximise else pyo.minimize
        model.objective = pyo.Objective(expr=total, sense=sense)
    for row, build in product(rows, builders):
        body = build(row.terms)
        model.study_constraints.add(body == 0 if row.equality else body <= 0)
    (goal,) = model.component_data_objects(pyo.Objective, active=True)
    if maximises := goal.sense == pyo.maximize:
        goal.expr, goal.sense = -goal.expr, pyo.minimize
    instances = settings.of_role("instance")
    given = {key: item for key, item in inputs.items() if key[0] in instances}
    variables, fixed, priced = (
        _by_name(items, settings.periods) for items in (inputs, given, outputs)
    )
    return Problem(model, variables, fixed, priced, settings.periods), maximises


def read_problem(settings: CustomSettings) -> tuple[Symbols, Terms, list[Row]]:
    """The objective as it was written, which is empty with a model, and the constraints."""
    reader = Reader(settings.inputs.values(), settings.coefficients, settings.cost_outputs)
    text, sign = settings.minimise or settings.maximise, -1 if settings.maximise else 1
    objective = reader.expression(text, sign) if text else {}
    rows = [row for text in settings.constraints for row in reader.constraint(text)]
    for name, bounds in settings.decisions.items():
        # An element's share is of the far end of its range, counted from where its use starts.
        shares = []
        for item in bounds.inputs(name, "decision") if bounds.share else ():
            start = item.envelope_from or 0.0
            if span := max(item.low - start, item.high - start, key=abs):
                shares.append({(item.name,): 1 / span, (): -start / span})
        rows += [Row(weighted_sum([(1, a), (-1, b)]), True) for a, b in pairwise(shares)]
    return reader.symbols, objective, rows


def _parameters(symbols: Symbols, objective: Terms, rows: list[Row]) -> set[str]:
    """The instances that are a coefficient, or the argument of a function of instances alone."""
    inside = [(n, terms) for n, atom in symbols.atoms.items() for terms in atom.arguments]
    sums = [objective, *(row.terms for row in rows), *(terms for _, terms in inside)]
    found = {name for terms in sums for names in terms if len(names) > 1 for name in names}
    for atom, terms in inside:
        if not symbols.varies(atom):
            found |= {name for names in terms for name in names}
    return {name for name in found if not symbols.varies(name)}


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
    model = pyo.ConcreteModel()
    items = settings.of_role("decision") | settings.of_role("instance")
    keys = list(product(items, range(settings.periods)))
    model.x = pyo.Var([key for key in keys if key[0] not in coefficients])
    lows = {key: items[key[0]].low for key in sorted(keys) if key[0] in coefficients}
    model.given = pyo.Param(list(lows), initialize=lows, mutable=True, within=pyo.Reals)
    for name, period in model.x:
        _bound(model.x[name, period], items[name])
    return model, {key: (model.given if key in lows else model.x)[key] for key in keys}


def _component(
    model: Any, name: str, period: int, periods: int, key: int | str | None = None, size: int = 1
) -> Any:
    """None unless its index is a vector's elements and then the periods, where there are any."""
    found = model.component(name)
    parts = [key] * (key is not None) + [period] * (periods > 1)
    if found is None or found.is_indexed() != bool(parts):
        return None
    if not parts:
        return found
    # A name that is a number, such as a bus's, may be that number in the model.
    forms = [parts, [int(part) if str(part).isdigit() else part for part in parts]]  # type: ignore[arg-type]
    indices = [tuple(form) if len(form) > 1 else form[0] for form in forms]
    index = next((index for index in indices if index in found.index_set()), None)
    if index is None or len(found.index_set()) != periods * (1 if key is None else size):
        return None
    if found.ctype is pyo.Param and found.mutable and index not in found:
        found[index] = 0.0
    return found[index] if found.ctype is not pyo.Param or found.mutable else found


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
    for name in settings.unknowns:
        if model.component(name) is not None:
            raise InputError(
                f"the model of {source} has the unknown {name}, which no decision sees"
            )
    items = settings.of_role("decision") | settings.of_role("instance")
    sizes = Counter(item.vector for item in items.values())
    for (name, item), period in product(items.items(), range(settings.periods)):
        own = item.vector or name
        found = _component(model, own, period, settings.periods, item.key, sizes[item.vector])
        decision = item.role == "decision"
        kinds = (pyo.Var, pyo.Expression) if decision else (pyo.Var, pyo.Param)
        if model.component(own) is None and not decision:  # it matters to the simulator alone
            found = ours.x.add()
        elif found is None or found.ctype not in kinds:
            wanted = " or ".join(kind.__name__ for kind in kinds)
            parts = [f"its {sizes[own]} elements, such as {item.key!r}"] * bool(item.vector)
            parts += [f"0 to {settings.periods - 1}"] * (settings.periods > 1)
            index = f"the index {' by '.join(parts)}" if parts else "no index"
            raise InputError(f"the model of {source} needs a {wanted} {own!r}, with {index}")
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
            _bound(found, item)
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


def _bound(variable: Any, item: Input) -> None:
    decision = item.role == "decision"
    low, high = variable.bounds if decision else (None, None)
    variable.domain = pyo.Integers if item.integer and decision else pyo.Reals
    variable.setlb(item.low if low is None else max(low, item.low))
    variable.setub(item.high if high is None else min(high, item.high))
