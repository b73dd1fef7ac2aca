"""The space of designs: drawing them, moving them into the accepted set, and checking them."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from orchestrator import regions
from orchestrator.data.features import OUTCOME
from orchestrator.task import Asking, InputError, LearnedConstraint, SolveSettings, answered

from ..settings import LOADS, LvdcSettings
from ..simulator.impedance import Constants
from ..simulator.stability import LvdcSimulator


@dataclass(frozen=True)
class Designs:
    settings: LvdcSettings

    @cached_property
    def simulator(self) -> LvdcSimulator:
        settings = self.settings
        constants = Constants(**settings.circuit.model_dump())
        required = (settings.gain_margin_db, settings.phase_margin_deg)
        return LvdcSimulator(constants, *required, settings.reserve_db, settings.reserve_deg)

    @property
    def names(self) -> list[str]:
        return list(self.settings.varied)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(list(self.settings.varied.values())).T
        return low, high

    def points(self, values: np.ndarray) -> pd.DataFrame:
        """The simulator's inputs for rows of features, at full load."""
        given = self.settings.constants | dict.fromkeys(LOADS, self.settings.max_load_w)
        frame = pd.DataFrame(np.atleast_2d(values), columns=self.names).assign(**given)
        return frame[list(self.simulator.inputs)]

    def check(self, designs: pd.DataFrame) -> Asking[pd.DataFrame]:
        """Each design's labels at its worst loads, ``verified`` if it is stable at all loads."""
        settings, inputs = self.settings, list(self.simulator.inputs)
        levels = np.linspace(0, settings.max_load_w, settings.load_levels)[::-1]
        loads = np.array(list(itertools.product(levels, repeat=len(LOADS))))
        points = designs[inputs].iloc[np.arange(len(designs)).repeat(len(loads))]
        points = points.reset_index(drop=True)
        points[list(LOADS)] = np.tile(loads, (len(designs), 1))
        labels = yield points
        # Either margin's surplus, in units of about the usual requirement.
        gain = (labels["gain_margin_db"].to_numpy(float, na_value=0) - settings.gain_margin_db) / 6
        phase = labels["phase_margin_deg"].to_numpy(float, na_value=0) - settings.phase_margin_deg
        surplus = np.where(answered(labels), np.minimum(gain, phase / 45), -np.inf)
        worst = surplus.reshape(len(designs), -1).argmin(axis=1)
        worst += len(loads) * np.arange(len(designs))
        rows = labels.iloc[worst].reset_index(drop=True)
        rows[OUTCOME] = rows.get(OUTCOME, "ok")
        return rows.assign(verified=surplus[worst] >= 0)

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        """Across the load range. The loads and margins of a row become those of its worst case."""
        worst = yield from self.check(decisions)
        worst["growing_modes"] = self.simulator.growing_modes(worst)
        return decisions.assign(**worst.set_axis(decisions.index))


@dataclass(frozen=True)
class NearestDesign:
    """Decides by a region query, with no MILP."""

    designs: Designs
    constraint: LearnedConstraint
    margin: float
    solve: SolveSettings
    norm: Any

    def decide(self, instances: pd.DataFrame) -> pd.DataFrame:
        designs, (low, high) = self.designs, self.designs.bounds
        settings, names = designs.settings, designs.names
        starts = instances[names].to_numpy(dtype=float)
        for row, at in np.argwhere(~((low <= starts) & (starts <= high))):
            raise InputError(
                f"row {row + 1}: {names[at]} is {starts[row, at]:.10g}, outside the range of "
                f"{low[at]:g} to {high[at]:g} on which the forest was trained"
            )
        forest = regions.prepare(self.constraint.surrogate, True)
        options: dict[str, Any] = {
            "bounds": (low, high),
            "margin": self.margin,
            "fixed": [names.index(name) for name in settings.keep],
            "weights": [settings.weights.get(name, 1.0) for name in names],
            "time_limit": self.solve.time_limit_s,
            "work_limit": settings.decision_work,
        }
        results = [
            regions.adjust(forest, start, **options)
            if self.norm == "changes"
            else regions.closest(forest, start, self.norm, **options)
            for start in starts
        ]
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
