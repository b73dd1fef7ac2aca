"""The emulator of a call, seen from a decision: at a use of its envelopes, or at an outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.methods.emulator.gp.emulator import Emulator, Surface
from orchestrator.surrogates.probes import Basis

_CARRIERS = 20  # maps at which the processes are evaluated; each costs as much as a plain emulator


@dataclass(frozen=True)
class Maps:
    """From a scaled point z to the inputs of the emulator below: gain · z + shift, then φ(z) · W.

    The arrays have a first axis over the maps. There is one map, or one for each point.
    """

    gains: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    basis: Basis

    def __call__(self, points: np.ndarray) -> np.ndarray:
        further = (self.basis.values(points)[:, None, :] @ self.weights)[:, 0]
        return np.hstack([self.gains * points + self.shifts, further])

    def take(self, rows: np.ndarray | list[int]) -> "Maps":
        return Maps(self.gains[rows], self.shifts[rows], self.weights[rows], self.basis)

    def pulled_back(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The chain rule, from gradients at ``self(points)`` to those at the points."""
        own, further = np.hsplit(slopes, [points.shape[1]])
        weights = (self.weights @ further[:, :, None])[:, :, 0]
        return own * self.gains + self.basis.slopes(points, weights)


@dataclass(frozen=True)
class Mapped:
    """Branches under one map. A correction, linear in z and φ(z), takes each to its own map."""

    part: Surface
    map: Maps
    slopes: np.ndarray
    """With shape (branches, inputs)."""
    weights: np.ndarray
    """With shape (branches, functions)."""

    @property
    def owners(self) -> np.ndarray:
        return self.part.owners

    def take(self, columns: np.ndarray) -> "Mapped":
        return Mapped(
            self.part.take(columns), self.map, self.slopes[columns], self.weights[columns]
        )

    def excess(self, points: np.ndarray) -> np.ndarray:
        correction = points @ self.slopes.T + self.map.basis.values(points) @ self.weights.T
        return self.part.excess(self.map(points)) + correction

    def spread(self, points: np.ndarray) -> np.ndarray:
        return self.part.spread(self.map(points))

    def tangents(
        self, points: np.ndarray, at: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        heights, slopes = self.part.tangents(self.map(points), at, columns)
        here, basis, weights = points[at], self.map.basis, self.weights[columns]
        heights += (here * self.slopes[columns]).sum(axis=1) + (basis.values(here) * weights).sum(
            axis=1
        )
        corrected = self.slopes[columns] + basis.slopes(here, weights)
        return heights, self.map.pulled_back(here, slopes) + corrected


@dataclass(frozen=True)
class Mean:
    """Quantities as their weighted mean over several maps, such as a cost over the outcomes."""

    emulator: Emulator
    maps: Maps
    shares: np.ndarray
    owners: np.ndarray

    def take(self, columns: np.ndarray) -> "Mean":
        return replace(self, owners=self.owners[columns])

    def excess(self, points: np.ndarray) -> np.ndarray:
        return self._mean(self.emulator.excess(self._calls(points))[:, self.owners])

    def spread(self, points: np.ndarray) -> np.ndarray:
        return self.emulator.spread(self.maps.take([self.shares.argmax().item()])(points))[
            :, self.owners
        ]

    def tangents(
        self, points: np.ndarray, at: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count, calls = len(self.shares), self._calls(points[at])
        each = np.arange(len(calls))
        highest = self.emulator.highest(self.emulator.branches(calls))
        planes = self.emulator.tangents(
            calls, each, highest[each, np.tile(self.owners[columns], count)]
        )
        heights = (planes.slopes * calls).sum(axis=1) + planes.offsets
        maps = self.maps.take(np.arange(count).repeat(len(at)))
        return self._mean(heights), self._mean(
            maps.pulled_back(np.tile(points[at], (count, 1)), planes.slopes)
        )

    def _calls(self, points: np.ndarray) -> np.ndarray:
        return np.vstack([self.maps.take([n])(points) for n in range(len(self.shares))])

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self.shares, values.reshape(len(self.shares), -1, *values.shape[1:]), 1)


def touching(
    emulator: Emulator, maps: Maps, branches: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The height of branch i at point i under map i, and its gradient by the inputs below."""
    calls = maps(points)
    planes = emulator.tangents(calls, np.arange(len(calls)), branches)
    return (planes.slopes * calls).sum(axis=1) + planes.offsets, planes.slopes


def mapped(
    emulator: Emulator, maps: Maps, branches: np.ndarray, centre: np.ndarray, relevance: np.ndarray
) -> tuple[Sequence[Mapped], np.ndarray]:
    """Parts for branch i under map i, exact at the ``centre``, and the order in which they stand.

    The maps that matter most, and differ most, carry the others.
    """
    here = np.tile(centre, (len(branches), 1))
    calls = maps(here)
    apart, carriers = np.full(len(calls), np.inf), np.zeros(len(calls), dtype=int)
    for _ in range(_CARRIERS):
        chosen = int(np.argmax(relevance * np.minimum(apart, 1e6)))
        distances = np.linalg.norm(calls - calls[chosen], axis=1)
        carriers, apart = (
            np.where(distances < apart, chosen, carriers),
            np.minimum(distances, apart),
        )

    own, carrying = maps, maps.take(carriers)
    (height, slope), (carried, carried_slope) = (
        touching(emulator, m, branches, here) for m in (own, carrying)
    )
    weights = ((own.weights - carrying.weights) @ slope[:, len(centre) :, None])[:, :, 0]
    slopes = own.pulled_back(here, slope) - carrying.pulled_back(here, carried_slope)
    slopes -= maps.basis.slopes(here, weights)
    weights[:, 0] += (
        height - carried - slopes @ centre - (maps.basis.values(here) * weights).sum(axis=1)
    )

    parts, order, first = [], [], 0
    for part in emulator.parts:
        mine = (branches >= first) & (branches < first + len(part.owners))
        for carrier in np.unique(carriers[mine]).tolist():
            rows = np.flatnonzero(mine & (carriers == carrier))
            below = part.take(branches[rows] - first)
            parts.append(Mapped(below, maps.take([carrier]), slopes[rows], weights[rows]))
            order += rows.tolist()
        first += len(part.owners)
    return parts, np.array(order, dtype=int)
