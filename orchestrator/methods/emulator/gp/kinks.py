"""A quantity with kinks: each of its hidden elements is a trend, and a process for the rest."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from orchestrator.methods.emulator.gp.branches import grow
from orchestrator.methods.emulator.gp.elements import Branches
from orchestrator.methods.emulator.gp.processes import Kernel, regress
from orchestrator.methods.emulator.gp.regressions import (
    Fit,
    Part,
    Warps,
    error,
    is_magnitude,
    relevance,
)
from orchestrator.surrogates.pieces import Quantity

_RESTS = ((1e-5, 1.0), (1e-3, 0.3), (2e-2, 0.1))  # the process's variance, and the share of noise
_EVEN_SHARE = 0.3  # of the mean weight, which every row gets: elements show far from the limit too


@dataclass(frozen=True)
class Kinks:
    """The branches' values are ((value / unit) ** power − mean) / deviation."""

    power: int
    unit: float
    mean: float
    deviation: float
    branches: Branches | None = None

    @classmethod
    def first(cls, quantity: Quantity, values: np.ndarray) -> Self:
        power = 2 if quantity.sign > 0 and is_magnitude(values) else 1
        unit = float(np.abs(values).mean())
        warped = (values / unit) ** power
        return cls(power, unit, float(warped.mean()), quantity.sign * float(warped.std()))

    def warps(self, quantity: Quantity) -> Warps:
        gain, shift = quantity.sign * self.unit / quantity.scale, quantity.excess(np.zeros(()))
        return Warps(*np.array([[self.power], [self.mean], [self.deviation], [gain], [shift]]))


def fit_kinks(
    quantity: Quantity,
    points: np.ndarray,
    excess: np.ndarray,
    focus: np.ndarray,
    before: Kinks | None,
    attempts: int,
    rng: np.random.Generator,
) -> tuple[Fit, Kinks]:
    values, weights = quantity.value(excess), relevance(quantity, excess, focus)
    kinks = before or Kinks.first(quantity, values)
    latent = ((values / kinks.unit) ** kinks.power - kinks.mean) / kinks.deviation
    found = grow(
        points, latent, weights + _EVEN_SHARE * weights.mean(), kinks.branches, attempts, rng
    )
    warps, heights, dimensions = kinks.warps(quantity), found.heights(points), points.shape[1]
    owner, parts, spreads = heights.argmax(axis=1), [], np.empty_like(heights)
    for element in range(heights.shape[1]):
        own, axes = owner == element, found.axes(element)
        rest, scales = (
            (latent - heights[:, element])[own, None],
            np.full(dimensions, dimensions**-0.5),
        )
        kernels = (
            Kernel(scales, s, s, False, (n * found.noise) ** 2, 0.0, axes) for s, n in _RESTS
        )
        best = min(
            (regress(kernel, points[own], rest) for kernel in kernels),
            key=lambda fit: float(error(rest, fit.left_out, weights[own])[0]),
        )
        process = replace(best.process, trend=found.quadratic(element))
        heights[:, element], spreads[:, element] = (
            process.values(points)[:, 0],
            process.spread(points),
        )
        heights[own, element] = latent[own] + (best.left_out - rest)[:, 0]
        spreads[own, element] = best.spread
        parts.append(Part(process, warps, np.zeros(1, dtype=int), np.ones(1)))
    top = (np.arange(len(points)), heights.argmax(axis=1))
    left_out, slope = (part[:, 0] for part in warps.excess(heights[top][:, None]))
    fit = Fit(
        tuple(parts),
        left_out,
        np.abs(slope) * spreads[top],
        float(error(excess, left_out, weights)),
    )
    return fit, replace(kinks, branches=found)
