"""Oblique rules, traced on the simulator from its yes-or-no answers alone.

Bisection between an accepted anchor a and a failed point f finds the boundary at a + t (f − a).
Moving that ray by a small share η towards a labelled point s moves the crossing to t(s). Where the
boundary is the plane n·x = c,

    n·[(1 − η)(a + t(s) (f − a)) + η s] = c,

so t is affine in s, with a slope along −n. One ray for each dimension gives the plane and a few
more test it. All probes are mixtures of valid points, so they keep bounds and balances.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import qr

from orchestrator.data.features import Target, answered
from orchestrator.learning.constraint import Cuts
from orchestrator.runtime.asking import Asking

_HALVINGS = 20
_SPARE_RAYS = 3
# Failures traced at once often lie beyond the same plane, so a wave only fills a fair batch.
_WAVE, _WAVE_RAYS = 8, 128
# Shares of the ray on each side of the crossing. A narrow window seldom straddles two facets;
# the wide one is the second try, for a simulator whose boundary is rough at that scale.
_WINDOWS = (1e-4, 1e-2)
_SHIFT = 0.05  # η as a share of the window, so that the crossing stays inside it
_CANDIDATES = 1000
_FLATNESS = 2e-3  # largest misfit of a plane, as a share of the spread of t
TOLERANCE = 1e-3  # share of its range by which a cut may reject an accepted label


@dataclass(frozen=True)
class Tracer:
    """What the traces of one round share."""

    columns: tuple[str, ...]
    target: Target
    points: np.ndarray
    accepted: np.ndarray
    directions: np.ndarray
    """Labelled points that span the space."""
    basis: np.ndarray
    """Maps a centred point to independent coordinates of unit variance."""

    @classmethod
    def on(
        cls, rows: pd.DataFrame, columns: tuple[str, ...], target: Target, rng: np.random.Generator
    ) -> Self:
        points = rows[list(columns)].to_numpy(dtype=float)
        sample = points[rng.permutation(len(points))[:_CANDIDATES]]
        centred = sample - sample.mean(axis=0)
        spread = np.where(np.ptp(sample, axis=0) > 0, centred.std(axis=0), np.inf)
        _, sizes, axes = np.linalg.svd(centred / spread, full_matrices=False)
        free = sizes > 1e-6 * sizes[0]  # the other axes are equalities, such as a power balance
        basis = axes[free].T / sizes[free] / spread[:, None] * np.sqrt(len(sample))
        # Pivoting picks the most independent points, which keeps the fit well conditioned.
        order = qr(_with_ones(centred @ basis).T, mode="r", pivoting=True)[1]
        directions = sample[order[: free.sum() + 1 + _SPARE_RAYS]]
        return cls(columns, target, points, target.accepted(rows), directions, basis)

    def consistent(self, cuts: Cuts) -> Cuts:
        """The cuts that reject no accepted label. Where the region is not convex, some do."""
        reach = (self.points[self.accepted] @ cuts.normals.T).max(axis=0, initial=-np.inf)
        kept = reach <= cuts.limits + TOLERANCE
        return Cuts(cuts.normals[kept], cuts.limits[kept])

    def explain(self, failed: np.ndarray, cuts: Cuts, budget: int) -> Asking[Cuts]:
        """Add cuts until each failed point, the first ones first, is beyond one or was tried."""
        centre = self.points[self.accepted].mean(axis=0)
        centre_accepted = (yield from self._accepts(centre[None]))[0] == 1
        while budget > 0 and len(failed := failed[cuts.slack(failed) >= 0]):
            size = min(_WAVE, budget, max(1, _WAVE_RAYS // len(self.directions)))
            wave, failed, budget = failed[:size], failed[size:], budget - size
            anchors = np.array([centre if centre_accepted else self._nearest(f) for f in wave])
            for point, cut in zip(wave, (yield from self._trace(anchors, wave)), strict=True):
                if cut is not None and cuts.slack(point[None])[0] >= 0:
                    cuts = cuts.join(self.consistent(cut))
        return cuts

    def _nearest(self, point: np.ndarray) -> np.ndarray:
        options = self.points[self.accepted]
        return options[np.linalg.norm((options - point) @ self.basis, axis=1).argmin()]

    def _accepts(self, points: np.ndarray) -> Asking[np.ndarray]:
        """1 or 0 for each point, or NaN where the simulator gave no answer."""
        labels = yield pd.DataFrame(points, columns=list(self.columns))
        return np.where(answered(labels), self.target.accepted(labels), np.nan)

    def _bisect(self, inside: np.ndarray, outside: np.ndarray) -> Asking[np.ndarray]:
        """The share of the way at which each segment leaves the region, or NaN if unknown."""
        low, unknown = np.zeros(len(inside)), np.zeros(len(inside), dtype=bool)
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            verdict = yield from self._accepts(inside + (low + step)[:, None] * (outside - inside))
            unknown |= np.isnan(verdict)
            low += step * (verdict == 1)
        unknown |= (low == 0) | (low == 1 - 0.5**_HALVINGS)  # no crossing was seen
        return np.where(unknown, np.nan, low + 0.5 ** (_HALVINGS + 1))

    def _trace(self, anchors: np.ndarray, failed: np.ndarray) -> Asking[list[Cuts | None]]:
        """The plane between each anchor and its failed point, where the boundary is flat there."""
        cuts: list[Cuts | None] = [None] * len(failed)
        t = yield from self._bisect(anchors, failed)
        rays = failed - anchors
        crossings = anchors + t[:, None] * rays
        for window in _WINDOWS:
            left = [k for k, cut in enumerate(cuts) if cut is None and np.isfinite(t[k])]
            if left:
                windows = np.minimum(np.minimum(t, 1 - t), window)[left, None]
                found = yield from self._shifted(crossings[left], rays[left], windows)
                for k, shares in zip(left, found, strict=True):
                    cuts[k] = self._plane(shares, crossings[k])
        return cuts

    def _shifted(
        self, crossings: np.ndarray, rays: np.ndarray, windows: np.ndarray
    ) -> Asking[np.ndarray]:
        """Where in its window each ray crosses, when it is moved towards each direction."""
        share = (_SHIFT * windows)[:, None]
        inside, outside = (
            (1 - share) * (crossings + side * windows * rays)[:, None] + share * self.directions
            for side in (-1, 1)
        )
        width = len(self.columns)
        found = yield from self._bisect(inside.reshape(-1, width), outside.reshape(-1, width))
        return found.reshape(len(crossings), -1)

    def _plane(self, shares: np.ndarray, crossing: np.ndarray) -> Cuts | None:
        if not np.isfinite(shares).all() or np.ptp(shares) == 0:
            return None
        design = _with_ones((self.directions - crossing) @ self.basis)
        slope = np.linalg.lstsq(design, shares)[0]
        if np.abs(design @ slope - shares).max() > _FLATNESS * np.ptp(shares):
            return None
        normal = -self.basis @ slope[:-1]
        normal /= np.ptp(self.points @ normal)
        return Cuts(normal[None], np.array([normal @ crossing]))


def _with_ones(matrix: np.ndarray) -> np.ndarray:
    return np.column_stack([matrix, np.ones(len(matrix))])
