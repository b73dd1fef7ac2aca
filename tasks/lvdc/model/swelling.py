"""A large cube or box in which all but a given share of the designs have a surplus of 0 or more.

All is in shares of each range. In each step, every one of a few boxes is sampled, moves away from
its lowest samples, and swells if they pass. Nothing is proved, so the simulator has the last word.
"""

import numpy as np

from .descent import Surplus

_BOXES, _PROBES, _STEPS = 4, 500, 200
_FINAL_PROBES = 20_000
_SOFT = 0.02  # samples this much above the lowest still push the box
_BEST_PROBES = _FINAL_PROBES // 20  # among which the boxes start
_FIRST_WIDTH = 0.2
_PACES = np.geomspace(0.08, 0.004, _STEPS)  # the largest move of each step, falling so as to settle
_MOMENTUM, _PULL = 0.7, 0.3  # the weights of the last push and of this step's samples
_BISECTIONS = 10  # of the final scale, to 0.2 % of the widths


def swell(
    surplus: Surplus, size: int, cube: bool, share: float, rng: np.random.Generator
) -> np.ndarray | None:
    """The lower and the upper corner, or None if no design passes."""
    probes = rng.random((_FINAL_PROBES, size))
    # The designs that pass best are often on narrow peaks, so one box starts at their mean.
    best = probes[np.argsort(-surplus.at(probes), kind="stable")[:_BEST_PROBES]]
    places = np.vstack([best.mean(axis=0), best[:: len(best) // (_BOXES - 1) + 1]])[:, None]
    # A box is its widths, and its place from 0 to 1 within the room that they leave.
    widths, push = np.full(places.shape, _FIRST_WIDTH), np.zeros(places.shape)
    for pace in _PACES:
        inside = rng.random((_BOXES, _PROBES, size))
        values, slopes = surplus.slopes(np.concatenate(places * (1 - widths) + inside * widths))
        values = values.reshape(_BOXES, _PROBES, 1)
        lowest = values.min(axis=1, keepdims=True)
        pull = np.exp((lowest - values) / _SOFT) * slopes.reshape(inside.shape)
        pull /= _typical(pull.sum(axis=1, keepdims=True))
        push = _MOMENTUM * push + _PULL * pull.sum(axis=1, keepdims=True)
        growth = np.clip(lowest / _SOFT, -1, 1)
        if not cube:  # at the largest volume, a share of any width costs the same surplus
            price = (pull * (places - inside)).sum(axis=1, keepdims=True) * widths
            growth = growth + np.clip(1 - price / _typical(price * (widths < 1)), -3, 1)
        places = np.clip(places + pace * np.clip(push, -1, 1), 0, 1)
        widths = np.minimum(widths * np.exp(pace * growth), 1)
    boxes = [_fitted(surplus, *box, probes, share) for box in zip(places, widths, strict=True)]
    found = [box for box in boxes if box is not None]
    return max(found, key=lambda box: np.log(box[1] - box[0]).sum(), default=None)


def _typical(values: np.ndarray) -> np.ndarray:
    """The mean size of those that are not 0."""
    count = np.maximum(np.count_nonzero(values, axis=-1, keepdims=True), 1)
    return np.abs(values).sum(axis=-1, keepdims=True) / count + 1e-12


def _fitted(
    surplus: Surplus, place: np.ndarray, widths: np.ndarray, probes: np.ndarray, share: float
) -> np.ndarray | None:
    """The box, scaled by bisection until no more than the share of the probes fail."""
    found, small, large = None, 0.0, 2.0
    for _ in range(_BISECTIONS):
        factor = (small + large) / 2
        sides = np.minimum(widths * factor, 1)
        lower = place * (1 - sides)
        if np.mean(surplus.at(lower + probes * sides) < 0) <= share:
            found, small = np.vstack([lower, lower + sides]), factor
        else:
            large = factor
    return found
