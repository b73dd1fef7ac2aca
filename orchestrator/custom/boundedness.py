"""Finds a cost that can fall without end, which no learned limit would stop."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.contract.problem import Problem
from orchestrator.errors import InputError
from orchestrator.solver.highs import run
from orchestrator.solver.result import Status
from orchestrator.solver.sizes import INFINITE
from orchestrator.solver.translation import Translation, Translator, variable_bounds

_INSTANCES = 20  # tried where the model has parameters, whose signs may decide it
_PATIENCE_S = 10.0  # for all of them; what is not found by then does not stop the study
_NAMED = 4  # variables in the message


def require_bounded(problem: Problem, draw: Callable[[int], pd.DataFrame]) -> None:
    """``draw`` gives that many instances. The problem is spoilt for any other use."""
    periods = [problem.at(period) for period in range(problem.periods)]
    for output in (output for part in periods for output in part.outputs.values()):
        output.fix(0.0)  # the simulator bounds it
    parameters = [name for name, item in periods[0].given.items() if not item.is_variable_type()]
    translator, deadline = Translator(problem.model), time.monotonic() + _PATIENCE_S
    variables = problem.model.component_data_objects(pyo.Var)
    if all(high - low < INFINITE for low, high in map(variable_bounds, variables)):
        return
    rows = draw(_INSTANCES)[parameters] if parameters else pd.DataFrame(index=range(len(periods)))
    for start in range(0, len(rows), len(periods)):
        for row, part in enumerate(periods, start):
            for name in parameters:
                part.given[name].set_value(float(rows[name].iloc[row]))
        if endless := _endless(translator.translate(), deadline):
            given = [f"{name} = {rows[name].iloc[start]:g}" for name in parameters[:_NAMED]]
            where = f" at {', '.join(given)}" if given else ""
            raise InputError(
                f"the model is unbounded{where}: its objective improves without end as "
                f"{' and '.join(endless[:_NAMED])}. Add a bound or a constraint that stops this"
            )


def _endless(translation: Translation, deadline: float) -> list[str]:
    """How the variables move along a ray that lowers the cost, if the model has a point."""
    milp = translation.milp
    floored, capped = milp.low > -INFINITE, milp.high < INFINITE
    if not ((milp.cost > 0) & ~floored | (milp.cost < 0) & ~capped).any():
        return []
    # With rational numbers, a MILP that has a point is unbounded just if its relaxation is.
    relaxed = replace(milp, integer=np.zeros_like(milp.integer))
    if run(relaxed, deadline, {}).status != Status.UNBOUNDED:
        return []
    rays = replace(
        relaxed,
        row_low=np.where(milp.row_low > -INFINITE, 0.0, -np.inf),
        row_high=np.where(milp.row_high < INFINITE, 0.0, np.inf),
        low=np.where(floored, 0.0, -1.0),
        high=np.where(capped, 0.0, 1.0),
    )
    ray = run(rays, np.inf, {}).x
    assert ray is not None  # standing still is one
    gains = milp.cost * ray
    return [
        f"{translation.variables[column].name} {'grows' if ray[column] > 0 else 'falls'}"
        for column in np.argsort(gains, kind="stable")[: np.count_nonzero(gains < 0)]
    ]
