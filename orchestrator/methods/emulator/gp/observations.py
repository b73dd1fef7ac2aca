"""Labelled rows as numbers: scaled inputs, and the excess of each quantity over its limit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.surrogates.pieces import Inputs, Quantity

_WILD = 100  # scales beyond a limit; such a value stands for "no result", and is no measurement
_LOGIT_SCALE = 10.0  # logits; a classifier's range over the inputs is of this order
_FEWEST_LEVELS = 8  # distinct values, from which a scale can be read
_SCALE_QUANTILES = (0.15, 0.85)  # half their distance is about a standard deviation, and robust
_REPEATS = 3  # equal values at an end are a plateau, and no coincidence
_FEWEST_MEASUREMENTS = 3  # with fewer, an output only says yes or no


@dataclass(frozen=True)
class Observations:
    inputs: Inputs
    quantities: tuple[Quantity, ...]
    points: np.ndarray
    excess: np.ndarray
    """NaN where nothing was measured. The verdict, if there is one, is last, and is ±1."""
    plateau: np.ndarray
    """Where a quantity rests on a floor, as shed load does at 0, or a ceiling above it."""
    focus: np.ndarray
    """How much each row is like the decisions to come, from 0 to 1."""

    def take(self, rows: np.ndarray) -> "Observations":
        parts = (self.points, self.excess, self.plateau, self.focus)
        return Observations(self.inputs, self.quantities, *(part[rows] for part in parts))


def observe(
    rows: pd.DataFrame,
    inputs: Inputs,
    wanted: Sequence[Quantity],
    rejected: np.ndarray,
    focus: np.ndarray,
) -> Observations:
    """``rejected`` tells where a yes or no fails.

    What cannot be learnt as a number joins that verdict: a value that is infinite, wild or stuck at
    a ceiling, and an output with no more than two values.
    """
    quantities, columns, plateaus, rejected = [], [], [], rejected.copy()
    table = rows.reindex(columns=[q.column for q in wanted]).to_numpy(float, na_value=np.nan)
    for quantity, values in zip(wanted, table.T, strict=True):
        # Decisions crowd at the limits, so the scale comes from the rows that fill the ranges.
        finite = values[np.isfinite(values) & (focus == 0)]
        if len(np.unique(finite)) < _FEWEST_LEVELS:
            finite = values[np.isfinite(values)]
        if quantity.kind == "cost":
            if len(finite):
                quantity = replace(quantity, bound=float(np.median(finite)), scale=_scale(finite))
                quantities.append(quantity)
                columns.append(np.where(np.isfinite(values), quantity.excess(values), np.nan))
                plateaus.append(np.zeros(len(values), dtype=bool))
            continue
        excess, plateau, lost = _limit(quantity := replace(quantity, scale=_scale(finite)), values)
        rejected |= lost
        if np.isfinite(excess).any():
            quantities.append(quantity)
            columns.append(excess)
            plateaus.append(plateau)
    if rejected.any():
        quantities.append(Quantity("rejection", 1, 0.0, "verdict", _LOGIT_SCALE))
        columns.append(np.where(rejected, 1.0, -1.0))
        plateaus.append(np.zeros(len(rows), dtype=bool))
    shape = (len(quantities), len(rows))
    excess, plateau = np.reshape(columns, shape).T, np.reshape(plateaus, shape).T.astype(bool)
    return Observations(inputs, tuple(quantities), inputs.scaled(rows), excess, plateau, focus)


def _limit(quantity: Quantity, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The usable excess, the rows on a plateau, and the rows that only say no."""
    excess = quantity.excess(values)
    broken, unusable = excess > 0, ~np.isfinite(excess)
    levels, counts = np.unique(excess[~unusable], return_counts=True)
    plateau = np.zeros(len(values), dtype=bool)
    if (
        len(levels) <= 2
        or np.ptp(levels) * quantity.scale <= 1e-11 * np.abs(values[~unusable]).max()
    ):
        return np.full(len(values), np.nan), plateau, broken
    if counts[0] >= _REPEATS and levels[0] <= 0 < levels[-1]:
        plateau = excess == levels[0]
    if counts[-1] >= _REPEATS and levels[-1] > 0 and counts[-1] > _REPEATS * counts[-2]:
        top = excess == levels[-1]
        if plateau.any():  # between a floor and a ceiling, few rows show the slope
            excess, plateau = np.where(top, max(levels[-2], 1e-9), excess), plateau | top
        else:
            unusable |= top
    unusable |= np.abs(excess - np.median(levels)) > _WILD
    if np.count_nonzero(~unusable & ~plateau) < _FEWEST_MEASUREMENTS:
        return np.full(len(values), np.nan), plateau, broken
    return np.where(unusable, np.nan, excess), plateau, broken & unusable


def _scale(values: np.ndarray) -> float:
    levels = np.unique(values)
    if len(levels) < 2:
        return 1.0
    low, high = np.quantile(levels, _SCALE_QUANTILES)
    return float(max(high - low, 1e-9 * np.abs(levels).max()) / 2)
