"""Labels a design at given loads by its gain and phase margins."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from orchestrator.errors import InputError

from ..settings import LOADS, PARAMETERS
from .impedance import Constants, growing_modes, margins

_VERSION = 1
_UNIT_DB, _UNIT_DEG = 6.0, 45.0  # of a surplus: the usual requirements
_POSITIVE = ("c_ac_f", "c_pv_f", "fc_ac_hz", "fc_pv_hz")


@dataclass(frozen=True)
class LvdcSimulator:
    constants: Constants
    gain_margin_db: float
    phase_margin_deg: float
    reserve_db: float
    reserve_deg: float
    measures_surplus: bool = field(default=False, repr=False)  # adds outputs, and changes none

    @property
    def learned(self) -> str:
        """The yes or no that a model should learn."""
        if self.measures_surplus:
            return "sound"
        return "stable_with_reserve" if self.reserve_db or self.reserve_deg else "stable"

    @property
    def inputs(self) -> tuple[str, ...]:
        return PARAMETERS + LOADS

    @property
    def outputs(self) -> Mapping[str, type]:
        margins = {"gain_margin_db": float, "phase_margin_deg": float}
        more = {"growing_modes": int, "surplus": float} if self.measures_surplus else {}
        return {"stable": bool, **margins, **more} | {self.learned: bool}

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(repr((_VERSION, self)).encode()).hexdigest()

    def check(self, points: pd.DataFrame) -> None:
        """Refuse what is no circuit. The model also holds outside the study's ranges."""
        rows, positive = self._rows(points), np.isin(self.inputs, _POSITIVE)
        for row, at in np.argwhere(~np.isfinite(rows) | (rows < 0) | (positive & (rows == 0))):
            raise InputError(
                f"row {points.index[row] + 1}: {self.inputs[at]} is {rows[row, at]:g}, "
                f"and must be {'above 0' if positive[at] else '0 or more'}"
            )

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        gain, phase = margins(self._rows(points), self.constants)
        columns = {
            "stable": self.surplus(gain, phase) >= 0,
            "gain_margin_db": gain,
            "phase_margin_deg": phase,
        }
        modes = self.growing_modes(points) if self.measures_surplus else 0
        surplus = self.surplus(gain - self.reserve_db, phase - self.reserve_deg, modes)
        if self.measures_surplus:
            columns |= {"growing_modes": np.asarray(modes), "surplus": surplus}
        return pd.DataFrame(columns | {self.learned: surplus >= 0}, index=points.index)

    def surplus(
        self, gain_db: np.ndarray, phase_deg: np.ndarray, modes: np.ndarray | int = 0
    ) -> np.ndarray:
        """By how much the tighter margin passes. With a growing mode it is -1 at most."""
        gain = (gain_db - self.gain_margin_db) / _UNIT_DB
        least = np.minimum(gain, (phase_deg - self.phase_margin_deg) / _UNIT_DEG)
        return np.where(modes > 0, np.minimum(least, -1), least)

    def growing_modes(self, points: pd.DataFrame) -> np.ndarray:
        """Poles in the right half-plane, which the margins miss if one side is unstable alone."""
        return growing_modes(self._rows(points), self.constants)

    def _rows(self, points: pd.DataFrame) -> np.ndarray:
        return points[list(self.inputs)].to_numpy(dtype=float)
