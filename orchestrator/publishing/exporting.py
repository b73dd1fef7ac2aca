"""A policy's decision problem as a file for any solver."""

import logging
import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_mutable_parameters, replace_expressions
from scipy import sparse

from orchestrator.contract.problem import Problem
from orchestrator.contract.task import capabilities
from orchestrator.embedding.planes import output_rows, sides
from orchestrator.errors import InputError
from orchestrator.publishing.formats import LP_NAME, MPS_NAME, legal_names, lp_lines, mps_lines
from orchestrator.publishing.limits import Limits
from orchestrator.publishing.vectors import by_element
from orchestrator.solver.milp import Milp
from orchestrator.solver.translation import Translation, Translator, affine, variable_bounds
from orchestrator.storage.home import replacing
from orchestrator.surrogates.pieces import LearnedLimits

_FORMATS = {".lp": (lp_lines, LP_NAME), ".mps": (mps_lines, MPS_NAME)}
_SHOWN = 3  # changed names


def export(limits: Limits, path: Path, fixed: Mapping[str, Any]) -> None:
    """See ``Policy.export``."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the name must end in {' or '.join(_FORMATS)}")
    problem = (
        limits.task.problem() if capabilities(limits.task).has_problem else _limits_alone(limits)
    )
    if problem.periods > 1:
        raise InputError(
            "a policy with periods has no single variable for each input, so it cannot be "
            "exported. Put policy.embed in your model for each period, and write that with Pyomo"
        )
    model, ours = problem.model, pyo.Block(concrete=True)
    model.add_component("orchestrator_export", ours)
    named = _inputs(problem, ours, limits, by_element(limits.task.call_plan.inputs, fixed))
    ours.estimate = pyo.Var([name for name in limits.outputs if name not in problem.outputs])
    outputs = {**dict(ours.estimate.items()), **problem.outputs}
    ours.limits = limits.rows(named, outputs)
    if isinstance(constraint := limits.constraint, LearnedLimits):
        priced = Translator(model).translate()
        prices = dict(zip(map(id, priced.variables), priced.milp.cost, strict=False))
        for number, (name, output) in enumerate(outputs.items()):
            known, sign = sides(constraint, name), int(np.sign(prices.get(id(output), 0.0)))
            if not known:
                raise InputError(f"the policy has learnt nothing of {name}, which the cost names")
            exact = bool(sign) and sign not in known
            quantity = known.get(sign, next(iter(known.values())))
            rows = output_rows(constraint, ours.limits.parts, quantity, output, exact)
            ours.add_component(f"output_{number}", rows)
        outputs = {}  # they are right in the cost alone, so no name invites another use
    lines, rule = _FORMATS[path.suffix.lower()]
    translation = Translator(model).translate()
    milp, names = _matrices(translation, named | outputs)
    rows = [_row_name(row, ours, limits) for row in translation.constraints]
    text = "\n".join(lines(milp, names, rows, limits.task.maximises))
    try:
        with replacing(path) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from error
    pairs = zip(names, legal_names(names, rule), strict=True)
    if changed := [f"{old} is {new}" for old, new in pairs if old != new]:
        more = f", and its first lines list {len(changed) - _SHOWN} more" * (len(changed) > _SHOWN)
        logging.getLogger("orchestrator").warning(
            "solvers would misread some names, so in %s %s%s",
            path,
            ", ".join(changed[:_SHOWN]),
            more,
        )


def _row_name(row: Any, ours: Any, limits: Limits) -> str:
    """That of its limit, or the one that it has in the study's model."""
    block, inside = row.parent_block(), []
    while block is not None:
        inside.append(block)
        block = block.parent_block()
    if not any(block is ours for block in inside):
        return str(row.name)
    return (row.parent_block() is not ours and limits.name_of(row)) or "row"


def _limits_alone(limits: Limits) -> Problem:
    """For a task that decides by a search or by rounds, which no one program describes."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(list(limits.ranges), bounds=limits.ranges)
    for name in limits.integers & set(limits.ranges):
        model.x[name].domain = pyo.Integers
    return Problem(model, dict(model.x.items()), {})


def _inputs(
    problem: Problem, ours: Any, limits: Limits, fixed: Mapping[str, float]
) -> dict[str, Any]:
    """A variable for each input, also where the model has a parameter or an expression."""
    inputs = {**problem.variables, **problem.given}
    for name, value in fixed.items():
        if name not in inputs:
            vectors = {item.name: item.vector for item in limits.task.call_plan.inputs}
            known = dict.fromkeys(f"{vectors[n]}[…]" if vectors.get(n) else n for n in inputs)
            raise InputError(f"cannot fix {name!r}: the inputs are {', '.join(known)}")
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise InputError(f"cannot fix {name} at {value}: it takes one finite number")
        if name not in problem.given and isinstance(item := inputs[name], VarData):
            low, high = variable_bounds(item)
            if not low <= value <= high:
                raise InputError(f"cannot fix {name} at {value}: it is from {low:g} to {high:g}")
        limits.require_possible(name, value)
    ours.x, ours.links, named = pyo.VarList(), pyo.ConstraintList(), {}
    for name, item in inputs.items():
        plain = isinstance(item, VarData)
        named[name] = item if plain else ours.x.add()
        if not plain:
            named[name].bounds = limits.ranges.get(name, (None, None))
        if name in fixed:
            named[name].bounds = (fixed[name], fixed[name])
        if plain:
            continue
        if name not in problem.given:
            ours.links.add(named[name] == item)
        elif name in fixed:
            item.set_value(fixed[name])
    free = [n for n, item in problem.given.items() if named[n] is not item and n not in fixed]
    _as_variables(problem.model, ours, {name: (inputs[name], named[name]) for name in free})
    return named


def _as_variables(model: Any, ours: Any, pairs: Mapping[str, tuple[Any, Any]]) -> None:
    """Put a variable in the place of each parameter, which must leave the model linear."""
    if not pairs:
        return
    names = {id(parameter): name for name, (parameter, _) in pairs.items()}
    swaps = {id(parameter): variable for parameter, variable in pairs.values()}

    def named_in(expression: Any) -> list[str]:
        return [names[id(p)] for p in identify_mutable_parameters(expression) if id(p) in names]

    def swapped(expression: Any, owner: Any) -> Any:
        if not (found := named_in(expression)):
            return expression
        changed = replace_expressions(expression, swaps)
        if changed.polynomial_degree() is None or affine(changed) is None:
            raise InputError(
                f"{owner.name} is not linear with {', '.join(found)} as a variable. Export one "
                f"instance, with {' '.join(f'--fix {name}=VALUE' for name in found)}"
            )
        return changed

    for row in list(model.component_data_objects(pyo.Constraint, active=True)):
        low, body, high = row.to_bounded_expression()
        if named_in(row.expr):
            row.deactivate()
            for sign, side in ((1, high), (-1, low)):
                if side is not None:
                    ours.links.add(swapped(sign * (body - side), row) <= 0)
    for variable in list(model.component_data_objects(pyo.Var)):
        if named_in(variable.lower):
            ours.links.add(swapped(variable - variable.lower, variable) >= 0)
            variable.setlb(None)
        if named_in(variable.upper):
            ours.links.add(swapped(variable - variable.upper, variable) <= 0)
            variable.setub(None)
    for objective in model.component_data_objects(pyo.Objective, active=True):
        objective.expr = swapped(objective.expr, objective)


def _matrices(translation: Translation, named: Mapping[str, Any]) -> tuple[Milp, list[str]]:
    """With a column for each named variable, and one that carries the cost's constant."""
    milp, used = translation.milp, {id(variable) for variable in translation.variables}
    idle = [variable for variable in named.values() if id(variable) not in used]
    low, high = np.array([*map(variable_bounds, idle), (1.0, 1.0)]).T
    empty = sparse.csr_array((len(milp.row_low), len(low)))
    milp = replace(
        milp,
        cost=np.concatenate([milp.cost, np.zeros(len(idle)), [milp.offset]]),
        offset=0.0,
        matrix=sparse.hstack([milp.matrix, empty], format="csr"),
        low=np.append(milp.low, low),
        high=np.append(milp.high, high),
        integer=np.append(milp.integer, [*(variable.is_integer() for variable in idle), False]),
    )
    prefix, names = "aux_", {id(variable): name for name, variable in named.items()}
    while any(name.startswith(prefix) for name in named):
        prefix += "_"
    columns = enumerate([*translation.variables, *idle, None])
    return milp, [names.get(id(variable), f"{prefix}{column}") for column, variable in columns]
