"""A small box that provably holds the MILP's optimum, by bisection of the dispatch space.

A cell is dropped when the network rejects all of it, when it breaks a linear row, or when its least
cost is above that of an accepted point. In the box around what is left, few neurons can still
switch, so the MILP has few binaries however large the network is. With many generators the cells
run out early, and the box stays wide.
"""

from dataclasses import dataclass

import numpy as np

from orchestrator.surrogates import Network

from .networks import logit_ceiling, logits

_MOST_CELLS = 40_000
_SMALL = 0.015  # of each range: a box that needs no more narrowing
_SPARE = 1e-6  # by which a bound must miss before a cell is dropped
_CLEAR_LOGIT = 0.1  # an accepted point must also clear the embedding's own gap above zero


@dataclass(frozen=True)
class Narrowed:
    bounds: np.ndarray | None
    """The lowest and the highest corner, or None if no point is accepted."""
    cheapest: np.ndarray | None
    """Of the accepted points that were met."""


def narrow(
    network: Network,
    margin: float,
    bounds: np.ndarray,
    costs: np.ndarray,
    rows: np.ndarray,
    halvings: int,
) -> Narrowed:
    """Minimise the largest of ``costs`` with every one of ``rows`` ≤ 0 and the logit ≥ ``margin``.

    Each cost and row is affine: a constant, then a weight for each input. Every side of ``bounds``
    is halved ``halvings`` times at most.
    """
    centres, half = bounds.mean(axis=0)[None], (bounds[1] - bounds[0]) / 2
    cheapest, least, floors = None, np.inf, np.array([-np.inf])
    for axis in np.tile(np.flatnonzero(half), halvings):
        sides = np.ptp(centres, axis=0) + 2 * half
        if len(centres) > _MOST_CELLS or (sides <= _SMALL * (bounds[1] - bounds[0])).all():
            break
        half[axis] /= 2
        step = half * (np.arange(len(half)) == axis)
        centres = np.vstack([centres - step, centres + step])
        possible = _largest(rows, centres, half) <= _SPARE
        centres = centres[possible & (_largest(costs, centres, half) <= least + _SPARE)]
        floors = _least_costs(network, margin, costs, centres, half)
        kept = np.isfinite(floors) & (floors <= least + _SPARE)
        centres, floors = centres[kept], floors[kept]
        if not len(centres):
            return Narrowed(None, None)
        # Optima often lie on a bound, where no centre ever does.
        touching = np.abs(centres[:, None] - bounds) < 1.5 * half
        points = np.where(touching[:, 0], bounds[0], np.where(touching[:, 1], bounds[1], centres))
        cost = _largest(costs, points, 0 * half)
        better = np.flatnonzero((cost < least) & (_largest(rows, points, 0 * half) <= 0))
        better = better[logits(network, points[better]) >= max(margin + _SPARE, _CLEAR_LOGIT)]
        if len(better):
            best = better[cost[better].argmin()]
            cheapest, least = points[best], cost[best]
    centres = centres[floors <= least + _SPARE]
    box = np.array([centres.min(axis=0) - half, centres.max(axis=0) + half])
    return Narrowed(np.where(np.abs(box - bounds) < half, bounds, box), cheapest)


def _least_costs(
    network: Network, margin: float, costs: np.ndarray, centres: np.ndarray, half: np.ndarray
) -> np.ndarray:
    """A lower bound on the cost of the accepted points of each cell; infinite if it has none.

    The least c·u with a·u ≥ b and |uᵢ| ≤ 1 is the largest λ b − Σ |cᵢ − λ aᵢ| over λ ≥ 0, and that
    is at 0 or at one of the cᵢ / aᵢ.
    """
    level, a = logit_ceiling(network, centres, half)
    at_centres = costs[:, :1] + costs[:, 1:] @ centres.T  # the largest there gives the best bound
    b, c = margin - _SPARE - level, (costs[at_centres.argmax(axis=0), 1:] * half).T
    multipliers = np.clip(c / np.where(a == 0, np.inf, a), 0, 1e6)
    duals = multipliers * b - np.abs(c - multipliers[:, None] * a).sum(axis=1)
    least = at_centres.max(axis=0) + np.maximum(duals.max(axis=0), -np.abs(c).sum(axis=0))
    return np.where(np.abs(a).sum(axis=0) >= b, least, np.inf)


def _largest(functions: np.ndarray, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
    """For each cell, a lower bound on the largest of the affine functions."""
    lowest = functions[:, 0] - np.abs(functions[:, 1:]) @ half
    return (functions[:, 1:] @ centres.T + lowest[:, None]).max(axis=0, initial=-np.inf)
