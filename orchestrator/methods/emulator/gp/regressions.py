"""Choosing, for each quantity, the kernel and the power that predict best near its limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from orchestrator.data.samplers import evenly_spread
from orchestrator.methods.emulator.gp.processes import Kernel, Process, Regression, regress, tuned
from orchestrator.surrogates.pieces import Quantity

# The square of a magnitude, such as a current, has no kink. The logarithm tames a steep rise.
_POWERS = (1, 2, 0)
_TUNING_ROWS = 300  # each step of tuning inverts their matrix
_NEARNESS = 10  # a row counts half at √(1/10), about a third, of a scale from its limit
_DESIGN_WEIGHT = 0.03  # of a row that is not like a decision, against 1 for the latest decision
_TUNING_WEIGHT = 0.5  # the same when rows are chosen for tuning, which needs the whole range
CLEARLY_BETTER = 0.97  # the share of the error at which a rougher kernel replaces a smoother one
_VARIES = 0.2  # of its mean: a magnitude with less range is as good as its square
_LEAST_SQUARE, _LEAST_ROOT = 1e-4, 0.1  # in means, since a root is infinitely steep at 0
_LARGEST_LOG = 8  # which keeps a wild extrapolation finite
_BULK = (0.1, 0.9)  # quantiles; a limit outside them is approached by few rows


@dataclass(frozen=True)
class Warps:
    """For each column: excess = gain · root(mean + deviation · latent) + shift."""

    power: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    gain: np.ndarray
    shift: np.ndarray

    @classmethod
    def of(
        cls, quantities: Sequence[Quantity], excess: np.ndarray
    ) -> tuple[Self, np.ndarray, np.ndarray]:
        """Each power that suits each column, with that column's number and its latent values."""
        rows, latents, columns = [], [], []
        for column, (quantity, values) in enumerate(zip(quantities, excess.T, strict=True)):
            raw = quantity.value(values)
            unit = float(raw.mean())
            for power in _POWERS if is_magnitude(raw) else _POWERS[:1]:
                gain, shift, latent = 1.0, 0.0, values
                if power != 1:
                    shift = float(quantity.excess(np.zeros(())))
                    gain = quantity.sign * unit / quantity.scale
                    latent = (raw / unit) ** 2 if power else np.log(raw / unit)
                mean, deviation = latent.mean(), latent.std() or 1.0
                rows.append((power, mean, deviation, gain, shift))
                latents.append((latent - mean) / deviation)
                columns.append(column)
        return cls(*np.transpose(rows)), np.array(columns), np.transpose(latents)

    def take(self, columns: np.ndarray) -> "Warps":
        return Warps(*(part[columns] for part in vars(self).values()))

    def excess(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The excess, and its derivative by the latent value. Columns are on the last axis."""
        value = self.mean + self.deviation * latent
        slope = np.ones_like(value)
        if (squares := self.power == 2).any():
            root = np.sqrt(np.maximum(value[..., squares], _LEAST_SQUARE))
            value[..., squares], slope[..., squares] = root, 0.5 / np.maximum(root, _LEAST_ROOT)
        if (logs := self.power == 0).any():
            value[..., logs] = slope[..., logs] = np.exp(np.minimum(value[..., logs], _LARGEST_LOG))
        return self.gain * value + self.shift, self.gain * self.deviation * slope


@dataclass(frozen=True)
class Part:
    """Smooth functions that share a process. A quantity is the largest of those that it owns."""

    process: Process
    warps: Warps
    owners: np.ndarray
    amplitudes: np.ndarray
    fixed: np.ndarray | None = None
    """The values of further inputs of the process, which stand for a scenario."""

    def take(self, columns: np.ndarray) -> "Part":
        process = self.process.with_weights(self.process.weights[:, columns])
        owners, amplitudes = self.owners[columns], self.amplitudes[columns]
        return Part(process, self.warps.take(columns), owners, amplitudes, self.fixed)

    def excess(self, points: np.ndarray) -> np.ndarray:
        return self.warps.excess(self.process.values(self._whole(points)))[0]

    def spread(self, points: np.ndarray) -> np.ndarray:
        _, slope = self.warps.excess(self.process.values(points := self._whole(points)))
        return np.abs(slope) * self.amplitudes * self.process.spread(points)[:, None]

    def tangents(
        self, points: np.ndarray, at: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The height and the gradient of ``columns[i]`` at ``points[at[i]]``."""
        rows, place = np.unique(at, return_inverse=True)
        whole = self._whole(points[rows])
        heights, factor = self.warps.take(columns).excess(
            self.process.values(whole)[place, columns]
        )
        slopes = self.process.slopes(whole, place, columns)[:, : points.shape[1]]
        return heights, factor[:, None] * slopes

    def _whole(self, points: np.ndarray) -> np.ndarray:
        if self.fixed is None:
            return points
        return np.hstack([points, np.tile(self.fixed, (len(points), 1))])


@dataclass(frozen=True)
class Fit:
    """One quantity's model, with its prediction and spread for each row when that is left out."""

    parts: tuple[Part, ...]
    left_out: np.ndarray
    spread: np.ndarray
    error: float
    noise_share: float = 0.0
    """Of the variance of those predictions, that which no further row would explain."""


def is_magnitude(values: np.ndarray) -> bool:
    """Whether values are positive, and vary enough for a power of them to make a difference."""
    return bool(values.min() > 0 and np.ptp(values) > _VARIES * values.mean())


def relevance(quantity: Quantity, excess: np.ndarray, focus: np.ndarray) -> np.ndarray:
    """Weights for errors: rows count that are like decisions, and near the limit."""
    return (focus + _DESIGN_WEIGHT) / (1 + _NEARNESS * _distance(quantity, excess) ** 2)


def nearness(excess: np.ndarray) -> np.ndarray:
    """1 on the limit, and less away from it."""
    return 1 / (1 + _NEARNESS * excess**2)


def error(truth: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean size, so that no single row decides."""
    return np.average(np.abs(truth - predicted), axis=0, weights=weights)


def fit_each(
    quantities: Sequence[Quantity],
    points: np.ndarray,
    excess: np.ndarray,
    focus: np.ndarray,
    kernels: Sequence[Kernel],
    evenly: bool = False,
) -> list[Fit]:
    """The best of the kernels for each column. Only a single column can use a kernel's ``far``.

    The shapes are (rows, inputs) for ``points``, (rows, quantities) for ``excess`` and (rows,).
    Errors count most near the limit, unless they are to count ``evenly``.
    """
    warps, columns, latents = Warps.of(quantities, excess)
    weights = np.transpose(
        [relevance(q, values, focus) for q, values in zip(quantities, excess.T, strict=True)]
    )
    weights = np.ones_like(weights) if evenly else weights
    remote = _remoteness(quantities[0], excess[:, 0]) if len(quantities) == 1 else 0.0
    best: dict[int, Fit] = {}
    for kernel in kernels:
        found = regress(kernel, points, latents, remote)
        left_out, slope = warps.excess(found.left_out)
        errors = error(excess[:, columns], left_out, weights[:, columns])
        noise = float(np.median(found.process.noises / found.spread**2))
        part = Part(found.process, warps, columns, _amplitudes(found, latents))
        for i, column in enumerate(columns.tolist()):
            if column not in best or errors[i] < CLEARLY_BETTER * best[column].error:
                spread = np.abs(slope[:, i]) * part.amplitudes[i] * found.spread
                mine = part.take(np.array([i]))
                best[column] = Fit((mine,), left_out[:, i].copy(), spread, float(errors[i]), noise)
    return [best[column] for column in range(len(quantities))]


def tuned_for(
    quantity: Quantity,
    points: np.ndarray,
    excess: np.ndarray,
    focus: np.ndarray,
    fit: Fit,
    start: Kernel,
) -> Kernel:
    """A kernel of its own, for the power of the quantity's present fit."""
    (part,) = fit.parts
    warps, _, latents = Warps.of([quantity], excess[:, None])
    latent = latents[:, np.argmax(warps.power == part.warps.power[0])]
    spaced = evenly_spread(len(points)) + 1e-3
    rows = np.argsort(spaced / (focus + _TUNING_WEIGHT))[:_TUNING_ROWS]
    remote = _remoteness(quantity, excess)
    return tuned(start, points[rows], latent[rows], remote[rows])


def _amplitudes(found: Regression, latents: np.ndarray) -> np.ndarray:
    fit = np.mean(found.process.weights * latents, axis=0)
    return np.sqrt(np.maximum(fit, 1e-24))


def _distance(quantity: Quantity, excess: np.ndarray) -> np.ndarray:
    """From the limit, or from the nearest rows if few come close to it."""
    if quantity.kind == "cost":
        return np.zeros_like(excess)
    return excess - np.clip(0.0, *np.quantile(excess, _BULK))


def _remoteness(quantity: Quantity, excess: np.ndarray) -> np.ndarray:
    return np.minimum(_distance(quantity, excess) ** 2, 100) ** 2
