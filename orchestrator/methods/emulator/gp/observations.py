"""Labelled rows as numbers: scaled inputs, and the excess of each quantity over its limit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.surrogates.pieces import Inputs, Quantity

_WILD = 100  # scales beyond a limit; such a value stands for "no result", and is no measurement
_WILD_COST = 1e4  # scales from its median, likewise
_MARKER = 1e20  # a larger value, such as 1e30, is a program's way to write infinity
_EXACT = 1e-7  # of its range: a difference that a simulator's own tolerance explains
_CLAMPED = 0.05  # of the rows, which rest on a ceiling that is no coincidence of equal decisions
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
    design: np.ndarray | bool = False,
) -> Observations:
    """``rejected`` tells where a yes or no fails, and ``design`` which rows fill the ranges.

    What cannot be learnt as a number joins that verdict: a value that is infinite, wild or stuck at
    a ceiling, and an output with no more than two values.
    """
    quantities, columns, plateaus, rejected = [], [], [], rejected.copy()
    table = rows.reindex(columns=[q.column for q in wanted]).to_numpy(float, na_value=np.nan)
    table = np.where(np.abs(table) > _MARKER, np.copysign(np.inf, table), table)
    points = inputs.scaled(rows)
    for quantity, values, linear in zip(wanted, table.T, _is_linear(points, table), strict=True):
        # Decisions crowd at the limits, so the scale comes from the rows that fill the ranges.
        known = np.isfinite(values)
        finite = values[known & (focus == 0)]
        if len(np.unique(finite)) < _FEWEST_LEVELS:
            finite = values[known]
        quantity = replace(quantity, scale=max(_scale(finite), _scale(values[known & design], 0.0)))
        if quantity.kind == "cost":
            if len(finite):
                quantities.append(quantity := replace(quantity, bound=float(np.median(finite))))
                excess = quantity.excess(values)
                columns.append(np.where(np.abs(excess) < _WILD_COST, excess, np.nan))
                plateaus.append(np.zeros(len(values), dtype=bool))
            continue
        excess, plateau, lost = _limit(quantity, values, linear)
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
    return Observations(inputs, tuple(quantities), points, excess, plateau, focus)


def _is_linear(points: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Which columns are exactly so, as a voltage at its set-point is. These have no plateau."""
    found, complete = np.zeros(table.shape[1], dtype=bool), np.isfinite(table).any(axis=1)
    columns = np.isfinite(table[complete]).all(axis=0)
    x, y = np.column_stack([points, np.ones(len(points))])[complete], table[complete][:, columns]
    if len(x) > x.shape[1] + _REPEATS:
        found[columns] = np.abs(x @ np.linalg.lstsq(x, y)[0] - y).max(axis=0) <= _EXACT * np.ptp(
            y, axis=0
        )
    return found


def _limit(
    quantity: Quantity, values: np.ndarray, linear: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
    repeated = (counts >= _REPEATS) & (not linear)
    if repeated[-1] and levels[-1] <= 0 and counts[-1] >= _CLAMPED * len(values):
        return (
            np.full(len(values), np.nan),
            plateau,
            broken,
        )  # a controller holds it within the limit
    # Where one holds it until it saturates, only the rows beyond that tell where the limit breaks.
    floors = np.flatnonzero(repeated & (levels <= 0) & ((levels == levels[0]) | (levels > -_EXACT)))
    if len(floors) and levels[-1] > 0:
        excess = np.maximum(excess, levels[floors[-1]])
        plateau = excess == levels[floors[-1]]
    if repeated[-1] and levels[-1] > 0 and counts[-1] > _REPEATS * counts[-2]:
        top = excess == levels[-1]
        if plateau.any():  # between a floor and a ceiling, few rows show the slope
            excess, plateau = np.where(top, max(levels[-2], 1e-9), excess), plateau | top
        else:
            unusable |= top
    unusable |= np.abs(excess - np.median(levels)) > _WILD
    if np.count_nonzero(~unusable & ~plateau) < _FEWEST_MEASUREMENTS:
        return np.full(len(values), np.nan), plateau, broken
    return np.where(unusable, np.nan, excess), plateau, broken & unusable


def _scale(values: np.ndarray, otherwise: float = 1.0) -> float:
    levels = np.unique(values)
    if len(levels) < 2:
        return otherwise
    low, high = np.quantile(levels, _SCALE_QUANTILES)
    return float(max(high - low, 1e-9 * np.abs(np.median(levels))) / 2)
