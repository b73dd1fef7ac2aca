"""For each row, the nearest point that the surrogate accepts; and the regions that it accepts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.sections import SolveSettings
from orchestrator.surrogates import Trees
from orchestrator.task import InputError

from .settings import TableSettings
from .simulator import require_whole

_NORMS = {1: 1, 2: 2, "inf": np.inf}
_NOISE = 1e-9  # of a range: a solver's move below this is none


@dataclass(frozen=True)
class _Found:
    status: str
    point: np.ndarray | None
    bound: float | None


class Nearest:
    """``cost`` is the distance in shares of each range, or for `adjust` the number of changes."""

    def __init__(
        self,
        settings: TableSettings,
        constraint: LearnedConstraint,
        margin: float,
        solve: SolveSettings,
    ) -> None:
        self._settings, self._surrogate = settings, constraint.surrogate
        self._margin, self._solve = margin, solve
        self._names = list(settings.bounds)
        self._low, self._high = np.array(list(settings.bounds.values())).T
        self._span = np.where(self._high > self._low, self._high - self._low, 1.0)
        self._fixed = np.isin(self._names, settings.fixed)
        self._whole = np.isin(self._names, settings.integer)
        self._options: dict[str, Any] = {
            "margin": margin,
            "integer": np.flatnonzero(self._whole).tolist(),
            "time_limit": solve.time_limit_s,
            "work_limit": settings.work_limit,
        }
        self._trees = isinstance(self._surrogate, Trees)
        if not self._trees and settings.query == "closest" and settings.norm == 2:
            raise InputError("task.norm: 2 needs a tree model in learn.model; use 1 or inf")

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        require_whole(instances, self._settings.integer)
        starts = instances[self._names].to_numpy(dtype=float)
        found = [self._answer(start) for start in starts]
        nowhere = np.full(len(self._names), np.nan)
        points = np.array([nowhere if one.point is None else one.point for one in found])
        points = points.reshape(starts.shape)
        return pd.DataFrame(points, columns=self._names).assign(
            status=[one.status for one in found],
            cost=self._cost(points - starts),
            bound=np.array([one.bound for one in found], dtype=float),
        )

    def region(self, kind: str) -> dict[str, Any]:
        """The largest accepted cube or box."""
        from orchestrator import regions

        bounds = self._low, self._high
        result = getattr(regions, kind)(self._forest, bounds=bounds, **self._options)
        found = {"status": str(result.status), "value": result.value, "bound": result.bound}
        for side in ("lower", "upper") if result.solved else ():
            found[side] = dict(zip(self._names, getattr(result, side).tolist(), strict=True))
        return found

    def _cost(self, moves: np.ndarray) -> np.ndarray:
        if self._settings.query == "adjust":
            return np.abs(np.sign(moves)).sum(axis=1)
        return np.linalg.norm(moves / self._span, _NORMS[self._settings.norm], axis=1)

    def _answer(self, start: np.ndarray) -> _Found:
        """The table says nothing of points beyond the bounds, so a start there moves in first."""
        low = np.where(self._fixed, start, np.where(self._whole, np.ceil(self._low), self._low))
        high = np.where(self._fixed, start, np.where(self._whole, np.floor(self._high), self._high))
        inside = np.clip(start, low, high)
        found = self._search(inside) if self._trees else self._milp(inside, low, high)
        if found.status == "optimal" and (inside != start).any():
            # Only the 1-norm of the two moves together is sure to be the least.
            exact = self._settings.query == "closest" and self._settings.norm == 1
            return _Found("optimal" if exact else "feasible", found.point, found.bound)
        return found

    @cached_property
    def _forest(self) -> Any:
        from orchestrator import regions

        return regions.prepare(self._surrogate, True)

    def _search(self, start: np.ndarray) -> _Found:
        from orchestrator import regions

        settings = self._settings
        bounds = np.minimum(self._low, start), np.maximum(self._high, start)
        fixed = np.flatnonzero(self._fixed).tolist()
        options: dict[str, Any] = {**self._options, "bounds": bounds, "fixed": fixed}
        if settings.query == "adjust":
            result = regions.adjust(self._forest, start, **options)
        else:
            result = regions.closest(self._forest, start, settings.norm, **options)
        return _Found(str(result.status), result.point, result.bound)

    def _milp(self, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> _Found:
        """|x - start| <= span * move, where a move is a share of the range, or else 0 or 1."""
        import pyomo.environ as pyo

        from orchestrator.embedding import embed
        from orchestrator.solver import solve

        counting, axes = self._settings.query == "adjust", range(len(start))
        model = pyo.ConcreteModel()
        model.x = pyo.Var(
            axes,
            bounds=lambda _, j: (float(low[j]), float(high[j])),
            within=lambda _, j: pyo.Integers if self._whole[j] else pyo.Reals,
        )
        model.move = pyo.Var(axes, within=pyo.Binary if counting else pyo.NonNegativeReals)
        model.largest, model.rows = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
        for j in axes:
            shift = (model.x[j] - float(start[j])) / float(self._span[j])
            for side in (shift, -shift):
                model.rows.add(side <= model.move[j])
            model.rows.add(model.move[j] <= model.largest)
        summed = counting or self._settings.norm == 1
        model.cost = pyo.Objective(expr=sum(model.move.values()) if summed else model.largest)
        model.accepted = embed(
            self._surrogate,
            model.x,
            label=True,
            margin=self._margin,
            formulation=self._solve.formulation,
        )
        result = solve(model, time_limit=self._solve.time_limit_s, gap=self._solve.gap)
        if not result.solved:
            return _Found(str(result.status), None, result.bound)
        point = np.array([model.x[j].value for j in axes], dtype=float)
        point = np.where(self._whole, point.round(), point).clip(low, high)
        point = np.where(np.abs(point - start) <= _NOISE * self._span, start, point)
        return _Found(str(result.status), point, result.bound)
