"""Labels a design at given loads by its gain and phase margins."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orchestrator.errors import InputError

from ..settings import LOADS, PARAMETERS
from .impedance import Constants, growing_modes, margins

_VERSION = 1
_POSITIVE = ("c_ac_f", "c_pv_f", "fc_ac_hz", "fc_pv_hz")


@dataclass(frozen=True)
class LvdcSimulator:
    constants: Constants
    gain_margin_db: float
    phase_margin_deg: float
    reserve_db: float
    reserve_deg: float

    @property
    def learned(self) -> str:
        """The output that a forest should learn."""
        return "stable_with_reserve" if self.reserve_db or self.reserve_deg else "stable"

    @property
    def inputs(self) -> tuple[str, ...]:
        return PARAMETERS + LOADS

    @property
    def outputs(self) -> Mapping[str, type]:
        margins = {"gain_margin_db": float, "phase_margin_deg": float}
        return {"stable": bool, **margins} | {self.learned: bool}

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
        spare_db, spare_deg = gain - self.gain_margin_db, phase - self.phase_margin_deg
        columns = {
            "stable": (spare_db >= 0) & (spare_deg >= 0),
            "gain_margin_db": gain,
            "phase_margin_deg": phase,
        }
        columns[self.learned] = (spare_db >= self.reserve_db) & (spare_deg >= self.reserve_deg)
        return pd.DataFrame(columns, index=points.index)

    def growing_modes(self, points: pd.DataFrame) -> np.ndarray:
        """Poles in the right half-plane, which the margins miss if one side is unstable alone."""
        return growing_modes(self._rows(points), self.constants)

    def _rows(self, points: pd.DataFrame) -> np.ndarray:
        return points[list(self.inputs)].to_numpy(dtype=float)
