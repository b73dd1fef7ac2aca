"""Generator costs in the form that a linear program takes."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from orchestrator.errors import InputError

from .model import Cost, Network, Piecewise

# YAML reads a bus number as an integer, and `--set` or JSON as text.
GeneratorName = Annotated[str, BeforeValidator(str)]
_SHOWN = 60  # names in an error


def generator_at(network: Network, name: str, setting: str) -> int:
    """The position of a generator that a setting names."""
    names = list(network.generators.name)
    if name not in names:
        raise InputError(
            f"{setting}: {network.name} has no generator {name} in service. "
            f"It has {', '.join(names[:_SHOWN])}{', …' if len(names) > _SHOWN else ''}"
        )
    return names.index(name)


def cost_at(cost: Cost | None, mw: np.ndarray | float) -> np.ndarray:
    """Per hour. A generator without a cost is free."""
    if isinstance(cost, Piecewise):
        lines = pieces_of(cost)[np.searchsorted(cost.mw[1:-1], mw)]
        return lines[..., 0] * mw + lines[..., 1]
    return np.asarray(np.polynomial.polynomial.polyval(mw, cost.coefficients if cost else (0.0,)))


def price_at(cost: Cost | None, mw: float) -> float:
    """The cost's slope."""
    if isinstance(cost, Piecewise):
        return float(pieces_of(cost)[np.searchsorted(cost.mw[1:-1], mw), 0])
    return float(np.polynomial.Polynomial(cost.coefficients).deriv()(mw)) if cost else 0.0


def cost_lines(
    columns: Sequence[str],
    costs: Sequence[Cost | None],
    min_mw: np.ndarray,
    max_mw: np.ndarray,
    segments: int,
    setting: str = "task.generators.{name}.cost_per_mwh",
) -> list[np.ndarray]:
    """For each generator, rows of (slope, intercept) by rising slope. The highest is its cost."""
    lines = []
    for column, cost, low, high in zip(columns, costs, min_mw, max_mw, strict=True):
        name = column.removeprefix("gen_").removesuffix("_mw")
        remedy = f"Set {setting.format(name=name)}"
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


def pieces_of(cost: Piecewise) -> np.ndarray:
    """Rows of (slope, intercept)."""
    return _lines(cost, 0.0, 0.0, 1)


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
