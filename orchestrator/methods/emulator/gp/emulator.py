"""The emulator: a smooth stand-in for the simulator, which costs nothing to ask."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from orchestrator.methods.emulator.gp.kinks import Kinks
from orchestrator.methods.emulator.gp.observations import Observations
from orchestrator.methods.emulator.gp.processes import Kernel
from orchestrator.surrogates.pieces import Planes, Quantity


@dataclass(frozen=True)
class Memory:
    """What a fit hands on to the next, by the name of the quantity."""

    kernels: Mapping[str, Kernel] = field(default_factory=dict)
    kinks: Mapping[str, Kinks] = field(default_factory=dict)
    kinked: tuple[str, ...] = ()
    """Those whose model has several branches."""
    favoured: tuple[str, ...] = ()
    """Those that have lately been important, the latest first."""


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
    noisy: np.ndarray
    """Which quantities the simulator measures with a noise of its own."""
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
