"""Generator costs in the form that a linear program takes."""

import numpy as np

from orchestrator.errors import InputError

from ...network import Cost, Piecewise
from ..simulator import System


def cost_lines(system: System, segments: int) -> list[np.ndarray]:
    """For each generator, rows of (slope, intercept) by rising slope. The highest is its cost."""
    lines = []
    for column, cost, low, high in zip(
        system.generators, system.costs, system.min_mw, system.max_mw, strict=True
    ):
        name = column.removeprefix("gen_").removesuffix("_mw")
        remedy = f"Set task.generators.{name}.cost_per_mwh"
        if cost is None and low < high:
            raise InputError(f"the network gives generator {name} no cost. {remedy}")
        own = np.zeros((1, 2)) if cost is None else _lines(cost, low, high, segments)
        # Case files round their points, which can bend a straight curve a little.
        if (np.diff(own[:, 0]) < -1e-4 * np.abs(own[:, 0]).max()).any():
            raise InputError(
                f"the price of generator {name} falls as its output rises, which a linear "
                f"dispatch cannot represent. {remedy}"
            )
        rising = np.diff(np.maximum.accumulate(own[:, 0]), prepend=-np.inf) > 1e-9
        lines.append(own[rising])
    return lines


def _lines(cost: Cost, low: float, high: float, segments: int) -> np.ndarray:
    if isinstance(cost, Piecewise):
        mw, values = np.array(cost.mw), np.array(cost.cost)
    else:
        curve = np.polynomial.Polynomial(cost.coefficients).trim()
        if curve.degree() <= 1 or low == high:
            slope = curve.deriv()(low)
            return np.array([[slope, curve(low) - slope * low]])
        mw = np.linspace(low, high, segments + 1)
        values = curve(mw)
    slopes = np.diff(values) / np.diff(mw)
    return np.column_stack([slopes, values[:-1] - slopes * mw[:-1]])
