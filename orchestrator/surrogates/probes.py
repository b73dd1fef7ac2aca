"""Where each limit is expected to be at its worst: a use of the envelopes, and a bad outcome."""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np

MOST_PROBES = 8  # calls that check one row under one scenario
_UNSUSPECTED = 2  # of them at most, at corners that no limit points to; at least one is
_FLIPPED = 0.1  # of the elements of the worst corner, for the first of those
_TIE = 1e-6  # scales; limits that bind alike take turns, from one instance to the next


@dataclass(frozen=True)
class Basis:
    """Smooth functions of an instance: 1, some of the scaled inputs, and bumps along directions."""

    axes: np.ndarray
    """The inputs that enter as they are."""
    directions: np.ndarray
    """With shape (bumps, inputs). Each bump is exp(−(direction · point − knot)² / 2)."""
    knots: np.ndarray

    @classmethod
    def constant(cls, inputs: int) -> Self:
        return cls(np.empty(0, dtype=int), np.empty((0, inputs)), np.empty(0))

    def values(self, points: np.ndarray) -> np.ndarray:
        """With shape (points, functions)."""
        bumps = np.exp(-((points @ self.directions.T - self.knots) ** 2) / 2)
        return np.column_stack([np.ones(len(points)), points[:, self.axes], bumps])

    def slopes(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Row i is the gradient of ``values(·) @ weights[i]`` at ``points[i]``."""
        apart, first = points @ self.directions.T - self.knots, 1 + len(self.axes)
        found = -(weights[:, first:] * apart * np.exp(-(apart**2) / 2)) @ self.directions
        found[:, self.axes] += weights[:, 1:first]
        return found


@dataclass(frozen=True)
class Probes:
    """One or more for each limit. The first, which belongs to none, is the plain call."""

    owners: np.ndarray
    """The number of each probe's quantity, or -1."""
    uses: np.ndarray
    """With shape (probes, envelopes): the share of each envelope that is used."""
    outcomes: np.ndarray
    """With shape (probes, functions, unknowns): the weights of ``basis``, in the user's units."""
    basis: Basis
    references: np.ndarray
    """Typical decisions, scaled, with shape (references, inputs)."""
    tangents: np.ndarray
    """With shape (references, probes, inputs + 1): the excess at each probe, the constant last."""

    def to_try(
        self, points: np.ndarray, tightness: np.ndarray, wanted: np.ndarray, recorded: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The calls for some decisions: each one's point by number, its use and its outcome.

        ``tightness`` has shape (points, quantities), and is 0 on a limit. Only the ``wanted``
        quantities are tried. If the outcomes are ``recorded``, probes differ only by their use.
        """
        own = np.flatnonzero(np.append(wanted, False)[self.owners])
        parts = [self.uses] if recorded else [self.uses, self.outcomes.reshape(len(self.uses), -1)]
        kinds = np.unique(np.hstack(parts), axis=0, return_inverse=True)[1].ravel()
        places, probes, uses = [], [], []
        for place, point in enumerate(points):
            rng = np.random.default_rng(zlib.crc32(point.round(9).tobytes()))
            nearest = ((self.references - point) ** 2).sum(axis=1).argmin()
            heights = np.minimum(self.tangents[nearest, own] @ np.append(point, 1), 0)
            # The planes know best which limits bind, and the tangents which probe is the worst.
            heights += 2 * np.minimum(np.fmax(tightness[place, self.owners[own]], heights), 0)
            ranked = np.append(0, own[np.argsort(-heights + _TIE * rng.random(len(own)))])
            ranked = ranked[np.sort(np.unique(kinds[ranked], return_index=True)[1])]
            chosen = ranked[: MOST_PROBES - bool(self.uses.size)].tolist()
            worst, tried = chosen[min(1, len(chosen) - 1)], list(self.uses[chosen])
            for share in (_FLIPPED, 0.5)[: min(MOST_PROBES - len(chosen), _UNSUSPECTED)]:
                other = np.abs(self.uses[worst] - (rng.random(self.uses.shape[1]) < share))
                if not any(np.array_equal(other, use) for use in tried):
                    chosen.append(worst)
                    tried.append(other)
            places += [place] * len(chosen)
            probes += chosen
            uses += tried
        functions = self.basis.values(points)[places]
        outcomes = np.einsum("cf,cfu->cu", functions, self.outcomes[probes])
        return np.array(places), np.reshape(uses, (len(places), self.uses.shape[1])), outcomes
