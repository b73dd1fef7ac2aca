"""The decision: the nearest design that the learned model accepts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orchestrator import regions
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.sections import SolveSettings
from orchestrator.solver.result import Status
from orchestrator.surrogates import Network
from orchestrator.task import InputError

from .descent import Descent
from .designs import Designs
from .surplus import LearnedSurplus

_FURTHER = 0.2  # in shares of the ranges, for a margin of 1


@dataclass(frozen=True)
class NearestDesign:
    """Decides with no MILP: by a region query on trees, and by descent on a network."""

    designs: Designs
    constraint: LearnedConstraint
    margin: float
    solve: SolveSettings
    norm: Any

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        designs, (low, high), names = self.designs, self.designs.bounds, self.designs.names
        starts = instances[names].to_numpy(dtype=float)
        for row, at in np.argwhere(~((low <= starts) & (starts <= high))):
            raise InputError(
                f"row {row + 1}: {names[at]} is {starts[row, at]:.10g}, outside the range of "
                f"{low[at]:g} to {high[at]:g} on which the model was trained"
            )
        weights = np.array([designs.settings.weights.get(name, 1.0) for name in names])
        kept, model = np.isin(names, designs.settings.keep), self.constraint.surrogate
        if isinstance(model, Network):
            surplus = LearnedSurplus.of(model, designs.bounds, self.margin)
            results = self._descended(Descent(surplus, self.norm, weights, ~kept), starts)
        else:
            results = self._queried(weights, kept, starts)
        none = np.full(len(names), np.nan)
        found = np.array([none if r.point is None else r.point for r in results])
        decisions = designs.points(found)
        decisions.loc[[not result.solved for result in results]] = np.nan
        decisions[[f"start_{name}" for name in names]] = starts
        return decisions.assign(
            status=[str(result.status) for result in results],
            cost=np.array([result.value for result in results], dtype=float),
            bound=np.array([result.bound for result in results], dtype=float),
            changes=np.where(np.isnan(found[:, 0]), np.nan, (found != starts).sum(axis=1)),
        )

    def _queried(
        self, weights: np.ndarray, kept: np.ndarray, starts: np.ndarray
    ) -> list[regions.Result]:
        forest = regions.prepare(self.constraint.surrogate, True)
        options: dict[str, Any] = {
            "bounds": self.designs.bounds,
            "margin": self.margin,
            "fixed": np.flatnonzero(kept).tolist(),
            "weights": weights,
            "time_limit": self.solve.time_limit_s,
            "work_limit": self.designs.settings.decision_work,
        }
        return [
            regions.adjust(forest, start, **options)
            if self.norm == "changes"
            else regions.closest(forest, start, self.norm, **options)
            for start in starts
        ]

    def _descended(self, descent: Descent, starts: np.ndarray) -> list[regions.Result]:
        """A local search proves nothing, so only a design that costs nothing is optimal."""
        low, high = self.designs.bounds
        shares = (starts - low) / (high - low)
        found = descent.nearest(shares)
        moves = descent.beyond(shares, found, _FURTHER * self.margin) - shares
        points = np.clip(starts + moves * (high - low), low, high)
        missing = Status.NO_SOLUTION if descent.free.any() else Status.INFEASIBLE
        return [
            regions.Result(missing, None, None)
            if np.isnan(cost)
            else regions.Result(Status.FEASIBLE if cost else Status.OPTIMAL, cost, 0.0, point)
            for point, cost in zip(points, descent.cost(moves).tolist(), strict=True)
        ]
