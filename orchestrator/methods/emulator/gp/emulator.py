"""The emulator: a smooth stand-in for the simulator, which costs nothing to ask."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from orchestrator.methods.emulator.gp.kinks import Kinks, fit_kinks
from orchestrator.methods.emulator.gp.observations import Observations
from orchestrator.methods.emulator.gp.plateaus import fit_through
from orchestrator.methods.emulator.gp.processes import Kernel, common_kernels
from orchestrator.methods.emulator.gp.regressions import Fit, Part, Warps, fit_each, tuned_for
from orchestrator.methods.emulator.gp.verdicts import classify
from orchestrator.surrogates.pieces import Planes, Quantity

_MOST_ROWS = 1200  # of a regression, whose work grows with their cube
_BRANCHED = 5  # most quantities in which kinks are sought afresh, in one fit
_SMOOTH_ENOUGH = 3e-3  # an error, in scales
_BRANCH_GAIN = 0.8  # branches flatter their own error, so they must be clearly better
_ROWS_FOR_KINKS = 8  # for each input, before a kink can be told from noise
_FIRST_SEARCHES, _LATER_SEARCHES = 8, 4  # for a quantity's kinks, from nothing and from known ones
_DESIGN_CHANCE = 0.2  # the weight of an early row, against 1.2, where not all rows can be kept


@dataclass(frozen=True)
class Memory:
    """What a fit hands on to the next, by the name of the quantity."""

    kernels: Mapping[str, Kernel] = field(default_factory=dict)
    kinks: Mapping[str, Kinks] = field(default_factory=dict)
    kinked: tuple[str, ...] = ()
    """Those whose model has several branches."""


class Surface(Protocol):
    """Smooth functions of scaled points. A quantity is the largest of the branches that it owns."""

    @property
    def owners(self) -> np.ndarray: ...

    def take(self, columns: np.ndarray) -> "Surface": ...

    def excess(self, points: np.ndarray) -> np.ndarray:
        """With shape (points, branches)."""

    def spread(self, points: np.ndarray) -> np.ndarray:
        """The standard deviation of that, as the process sees it."""

    def tangents(
        self, points: np.ndarray, at: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The height and the gradient of ``columns[i]`` at ``points[at[i]]``."""


@dataclass(frozen=True)
class Emulator:
    seen: Observations
    parts: tuple[Surface, ...]
    left_out: np.ndarray
    """Like ``seen.excess``: the prediction for each row, made without it."""
    left_out_spread: np.ndarray
    memory: Memory
    below: "Emulator | None" = None
    """Of a view: the emulator that it looks at, which takes an outcome, or a use, as given."""

    @property
    def of_calls(self) -> "Emulator":
        """The one whose inputs are the simulator's."""
        return self.below.of_calls if self.below else self

    def only(self, wanted: np.ndarray) -> "Emulator":
        """Quicker to ask, as the quantities that are not ``wanted`` take any value."""
        kept = [(part, np.flatnonzero(wanted[part.owners])) for part in self.parts]
        return replace(self, parts=tuple(part.take(own) for part, own in kept if len(own)))

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        return self.seen.quantities

    @cached_property
    def owners(self) -> np.ndarray:
        """The quantity of each branch."""
        return np.concatenate([np.empty(0, dtype=int), *(part.owners for part in self.parts)])

    @cached_property
    def is_limit(self) -> np.ndarray:
        return np.array([quantity.kind != "cost" for quantity in self.quantities], dtype=bool)

    def branches(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([points[:, :0], *(part.excess(points) for part in self.parts)])

    def highest(self, branches: np.ndarray) -> np.ndarray:
        """For each point and quantity, the number of the branch that is its value."""
        found = np.zeros((len(branches), len(self.quantities)), dtype=int)
        found[:, self.owners] = np.arange(len(self.owners))
        for quantity in np.flatnonzero(np.bincount(self.owners) > 1):
            own = np.flatnonzero(self.owners == quantity)
            found[:, quantity] = own[branches[:, own].argmax(axis=1)]
        return found

    def excess(self, points: np.ndarray) -> np.ndarray:
        """With shape (points, quantities)."""
        branches = self.branches(points)
        return np.take_along_axis(branches, self.highest(branches), axis=1)

    def spread(self, points: np.ndarray) -> np.ndarray:
        spreads = np.hstack([points[:, :0], *(part.spread(points) for part in self.parts)])
        return np.take_along_axis(spreads, self.highest(self.branches(points)), axis=1)

    def tangents(self, points: np.ndarray, at: np.ndarray, branches: np.ndarray) -> Planes:
        """The plane that touches ``branches[i]`` at ``points[at[i]]``."""
        slopes, heights, first = np.empty((len(at), points.shape[1])), np.empty(len(at)), 0
        for part in self.parts:
            mine = np.flatnonzero((branches >= first) & (branches < first + len(part.owners)))
            if len(mine):
                heights[mine], slopes[mine] = part.tangents(
                    points, at[mine], branches[mine] - first
                )
            first += len(part.owners)
        offsets = heights - np.einsum("ij,ij->i", slopes, points[at])
        return Planes(slopes, offsets, self.owners[branches])


def fit_emulator(
    seen: Observations, memory: Memory, important: Sequence[str], rng: np.random.Generator
) -> Emulator:
    """All quantities share a few kernels. The ``important`` ones may get their own, and kinks."""
    kernels, kinks, kinked = dict(memory.kernels), dict(memory.kinks), list[str]()
    left_out, spread = np.full((2, *seen.excess.shape), np.nan)
    recent = np.zeros(len(seen.points), dtype=bool)
    recent[np.argsort(rng.random(len(recent)) / (seen.focus + _DESIGN_CHANCE))[:_MOST_ROWS]] = True
    parts, common = [], common_kernels(seen.points.shape[1])
    for rows, columns in _alike(seen, recent):
        some = seen.take(rows)
        quantities = [seen.quantities[column] for column in columns]
        fits = fit_each(quantities, some.points, some.excess[:, columns], some.focus, common)
        for column, quantity, fit in zip(columns, quantities, fits, strict=True):
            name = quantity.name
            if name in important or name in kernels:
                fit, kernels[name] = _own(some, column, fit, kernels.get(name), name in important)
            flat = seen.plateau[:, column] & recent
            enough = not flat.any() and len(some.points) >= _ROWS_FOR_KINKS * (
                some.points.shape[1] + 1
            )
            sought = enough and fit.error > _SMOOTH_ENOUGH and name in important[:_BRANCHED]
            if sought or (name in memory.kinked and not flat.any()):
                known, values = kinks.get(name), some.excess[:, column]
                attempts = (_LATER_SEARCHES if known else _FIRST_SEARCHES) if sought else 0
                # Growing can go astray, so it has to beat the elements as they were.
                tries = (
                    fit_kinks(quantity, some.points, values, some.focus, known, count, rng)
                    for count in dict.fromkeys([attempts, 0] if known else [attempts])
                )
                other, kinks[name] = min(tries, key=lambda found: found[0].error)
                if other.error < _BRANCH_GAIN * fit.error:
                    fit = other
                    kinked += [name] * (len(fit.parts) > 1)
            if (used := rows | flat).sum() > rows.sum():
                menu = [fit.parts[0].process.kernel, *common[1::2]]
                both = seen.take(used)
                fit = fit_through(both.points, both.excess[:, column], both.focus, flat[used], menu)
            parts += [replace(part, owners=np.array([column])) for part in fit.parts]
            left_out[used, column], spread[used, column] = fit.left_out, fit.spread
    if seen.quantities and (verdict := seen.quantities[-1]).kind == "verdict":
        rejected, kernel = seen.excess[:, -1] > 0, kernels.get(verdict.name)
        found = classify(seen.points, rejected, seen.focus, kernel, rng)
        kernels[verdict.name] = found.process.kernel
        warps = Warps(*np.array([[1.0], [0.0], [1.0], [1 / verdict.scale], [0.0]]))
        parts.append(Part(found.process, warps, np.array([len(seen.quantities) - 1]), np.ones(1)))
        left_out[:, -1] = found.left_out / verdict.scale
    return Emulator(seen, _merged(parts), left_out, spread, Memory(kernels, kinks, tuple(kinked)))


def _alike(seen: Observations, recent: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """The measured quantities, grouped by the rows in which they are off any plateau."""
    groups = defaultdict(list)
    for column, quantity in enumerate(seen.quantities):
        if quantity.kind != "verdict":
            known = np.isfinite(seen.excess[:, column]) & ~seen.plateau[:, column]
            groups[(known & recent if known.sum() > _MOST_ROWS else known).tobytes()].append(column)
    return [(np.frombuffer(rows, dtype=bool), columns) for rows, columns in groups.items()]


def _own(
    seen: Observations, column: int, fit: Fit, kernel: Kernel | None, tune: bool
) -> tuple[Fit, Kernel]:
    quantity, excess = seen.quantities[column], seen.excess[:, column]

    def with_kernel(kernel: Kernel) -> Fit:
        return fit_each([quantity], seen.points, excess[:, None], seen.focus, [kernel])[0]

    if kernel is not None and (known := with_kernel(kernel)).error < fit.error:
        fit = known
    if tune or kernel is None:
        kernel = tuned_for(quantity, seen.points, excess, seen.focus, fit)
        fit = min(fit, with_kernel(kernel), key=lambda fit: fit.error)
    return fit, kernel


def _merged(parts: Sequence[Part]) -> tuple[Part, ...]:
    """Parts that came from one factorisation, as one."""
    groups = defaultdict(list)
    for part in parts:
        groups[id(part.process.noises)].append(part)
    merged = []
    for group in groups.values():
        weights = np.hstack([part.process.weights for part in group])
        warps = np.hstack([list(vars(part.warps).values()) for part in group])
        owners = np.concatenate([part.owners for part in group])
        amplitudes = np.concatenate([part.amplitudes for part in group])
        process = replace(group[0].process, weights=weights)
        merged.append(Part(process, Warps(*warps), owners, amplitudes))
    return tuple(merged)
