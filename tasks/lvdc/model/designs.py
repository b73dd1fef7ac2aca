"""The space of designs: their ranges, and their check across the loads."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from orchestrator.data.features import OUTCOME, answered
from orchestrator.runtime.asking import Asking

from ..settings import LOADS, LvdcSettings
from ..simulator.impedance import Constants
from ..simulator.stability import LvdcSimulator

_MEASURED = ("gain_margin_db", "phase_margin_deg", "growing_modes")


@dataclass(frozen=True)
class Designs:
    settings: LvdcSettings

    @cached_property
    def simulator(self) -> LvdcSimulator:
        settings = self.settings
        constants = Constants(**settings.circuit.model_dump())
        required = (settings.gain_margin_db, settings.phase_margin_deg)
        reserves = (settings.reserve_db, settings.reserve_deg)
        return LvdcSimulator(constants, *required, *reserves, settings.learn_surplus)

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
        """Each design's labels at its worst loads.

        It is ``verified`` if it keeps both margins, and has no growing mode, at all loads.
        """
        levels = np.linspace(0, self.settings.max_load_w, self.settings.load_levels)[::-1]
        loads = np.array(list(itertools.product(levels, repeat=len(LOADS))))
        rows = yield from self.worst(designs, loads)
        return rows.assign(verified=self._surplus(rows) >= 0)

    def worst(self, designs: pd.DataFrame, loads: np.ndarray) -> Asking[pd.DataFrame]:
        """Each design's labels at the worst of some pairs of loads."""
        points = designs[list(self.simulator.inputs)].reset_index(drop=True)
        points = points.loc[points.index.repeat(len(loads))].reset_index(drop=True)
        points[list(LOADS)] = np.tile(loads, (len(designs), 1))
        labels = yield points
        if "growing_modes" not in labels:  # the paper's labels have only the margins
            labels = labels.assign(growing_modes=self.simulator.growing_modes(points))
        worst = self._surplus(labels).reshape(len(designs), len(loads)).argmin(axis=1)
        rows = labels.iloc[worst + len(loads) * np.arange(len(designs))].reset_index(drop=True)
        return rows if OUTCOME in rows else rows.assign(**{OUTCOME: "ok"})

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        """Across the load range. The loads and margins of a row become those of its worst case."""
        worst = yield from self.check(decisions)
        return decisions.assign(**worst.set_axis(decisions.index))

    def _surplus(self, labels: pd.DataFrame) -> np.ndarray:
        measured = (labels[name].to_numpy(float, na_value=0) for name in _MEASURED)
        return np.where(answered(labels), self.simulator.surplus(*measured), -np.inf)
