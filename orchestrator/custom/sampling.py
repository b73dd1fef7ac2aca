"""Training points that fill the ranges and keep the problem's own constraints."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.contract.problem import Problem
from orchestrator.custom.settings import CustomSettings
from orchestrator.data import samplers
from orchestrator.data.features import Target, answered
from orchestrator.errors import InputError
from orchestrator.instances.draws import in_ranges
from orchestrator.runtime.asking import Asking
from orchestrator.simulators.acceptance import conditions
from orchestrator.solver import Solver

_WAVES = 4  # near the boundary; each narrows the gaps that the one before left
_ATTEMPTS = 25  # to place a first point, before the constraints count as contradictory


class Projection:
    """Moves the decisions of a point as little as it takes to keep the constraints.

    It minimises the largest move, as a share of each range, and then the sum of the moves. A
    balance is thus shared out among the decisions, and does not push one of them to its bound.
    """

    def __init__(self, problem: Problem, settings: CustomSettings) -> None:
        self._problem, self._settings, model = problem, settings, problem.model
        self._free = not any(True for _ in model.component_data_objects(pyo.Constraint, True))
        spans = {
            name: item.high - item.low or 1.0
            for name, item in settings.of_role("decision").items()
            if item.simulated
        }
        for objective in model.component_data_objects(pyo.Objective):
            objective.deactivate()
        self._block = block = model.orchestrator_projection = pyo.Block(concrete=True)
        block.wanted = pyo.Param(list(spans), initialize=0.0, mutable=True, within=pyo.Reals)
        block.move, block.largest = pyo.Var(list(spans), bounds=(0, None)), pyo.Var()
        block.rows = pyo.ConstraintList()
        for name, span in spans.items():
            shift = (problem.variables[name] - block.wanted[name]) / span
            for side in (shift, -shift):
                block.rows.add(side <= block.move[name])
            block.rows.add(block.move[name] <= block.largest)
        total = pyo.quicksum(block.move.values())
        block.distance = pyo.Objective(expr=block.largest + 0.1 * total / len(spans))
        self._solver = Solver(model)

    def __call__(self, points: pd.DataFrame) -> pd.DataFrame:
        """The simulator's inputs, without the points whose instance allows no decision."""
        items = self._settings.simulated
        whole = [name for name, item in items.items() if item.integer]
        points = points.round(dict.fromkeys(whole, 0))
        if not self._free:
            moved = []
            for tried, point in enumerate(points.to_dict("records"), 1):
                moved += self._nearest(point)
                if not moved and tried >= _ATTEMPTS * len(items):
                    break
            points = pd.DataFrame(moved, columns=list(items), dtype=float)
        low, high = zip(*((item.low, item.high) for item in items.values()), strict=True)
        points = points[list(items)].round(dict.fromkeys(whole, 0))
        return points.clip(list(low), list(high), axis=1) + 0.0

    def _nearest(self, point: dict[str, float]) -> list[list[float]]:
        for name, item in self._problem.given.items():
            if name in point:
                if item.is_variable_type():
                    item.bounds = (point[name], point[name])
                item.set_value(point[name])
        for name in self._block.wanted:
            self._block.wanted[name] = point[name]
        if not self._solver.solve(gap=0.01).solved:
            return []
        variables, given = self._problem.variables, self._problem.given
        names = self._settings.simulated
        return [[point[name] if name in given else variables[name].value for name in names]]


def space_filling(settings: CustomSettings, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Over the simulator's inputs, with the other instance values drawn at random."""
    inputs, method = settings.simulated, settings.sampling.method
    if method != "grid":
        fill = samplers.sobol if method == "sobol" else samplers.latin_hypercube
        unit = fill(count, len(inputs), rng)
    elif count >= 2 ** len(inputs):
        unit = samplers.grid(count, len(inputs))
    else:
        raise InputError(
            f"a grid over {len(inputs)} inputs needs at least {2 ** len(inputs):,} points, and "
            f"gets {count:,}. Raise data.samples, or choose another task.sampling.method."
        )
    others = {
        name: item for name, item in settings.of_role("instance").items() if not item.simulated
    }
    unit = np.hstack([unit, rng.random((len(unit), len(others)))])
    return in_ranges(unit, {**inputs, **others})


def training_rows(
    points: pd.DataFrame,
    near: int,
    repair: Callable[[pd.DataFrame], pd.DataFrame],
    target: Target,
    rng: np.random.Generator,
) -> Asking[pd.DataFrame]:
    """Label the points, and then ``near`` more between accepted and any rejected ones."""
    if not len(points):
        raise InputError("no decision keeps the task's constraints and bounds for any instance")
    inputs = list(points.columns)
    rows = yield points.drop_duplicates()
    if not target.accepted(rows[answered(rows)]).all():
        _require_an_accepted_point(rows[answered(rows)], target)
        for wave in np.array_split(np.arange(near), _WAVES):
            known = rows[answered(rows)]
            if len(wave):
                values, accepted = known[inputs].to_numpy(), target.accepted(known)
                more = samplers.near_boundary(values, accepted, len(wave), rng)
                labels = yield repair(pd.DataFrame(more, columns=inputs))
                rows = pd.concat([rows, labels], ignore_index=True)
    return rows.drop_duplicates(inputs, ignore_index=True)


def _require_an_accepted_point(rows: pd.DataFrame, target: Target) -> None:
    if target.accepted(rows).any():
        return
    seen = []
    for name in dict.fromkeys(condition.output for condition in conditions(target.column)):
        values = rows[name]
        if values.dtype.kind in "if":
            seen.append(f"{name} ran from {values.min():.6g} to {values.max():.6g}")
        else:
            seen.append(f"{name} was {' or '.join(map(str, values.unique()[:8]))}")
    raise InputError(
        f"task.accept ({target.column}) holds at none of the "
        f"{len(rows):,} sampled points, so there is no boundary to learn: {'; '.join(seen)}. "
        "Change the condition or the ranges, or draw more samples."
    )
