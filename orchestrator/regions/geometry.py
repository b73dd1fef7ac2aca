"""All four queries as one: find the accepted position with the least cost.

    kind             position                   cost
    L1, L2, LINF     the point                  its distance from the start (squared for L2)
    COUNT            the point                  the weight of the features that changed
    CUBE             the cube's lower corner    minus the half-side, which a search holds fixed
    VOLUME           lower, then upper corner   minus the logarithm of the volume

A region of positions is an array of floors: x[i] >= region[2i] and -x[i] >= region[2i + 1].
So every rule reads "side s is at least v", and ``s ^ 1`` is the opposite side.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

L1, L2, LINF, COUNT, CUBE, VOLUME = range(6)

compiled = njit(cache=True, error_model="numpy", nogil=True, no_cfunc_wrapper=True)
# For other compiled code only, and without new arrays: less to compile, and no reference counts.
inner = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
inlined = njit(
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
    forceinline=True,
)


class Space(NamedTuple):
    kind: int
    any_leaf: bool  # a tree counts with the worst leaf that a box touches
    # One value for each coordinate of a position:
    origin: np.ndarray  # the cheapest position
    whole: np.ndarray  # integer coordinates
    # One value for each feature:
    low: np.ndarray
    high: np.ndarray
    span: np.ndarray
    weight: np.ndarray
    clearance: np.ndarray  # to keep from every rule


@inlined
def after(value: float, whole: bool) -> float:
    """The least coordinate above a value."""
    return np.floor(value) + 1.0 if whole else np.nextafter(value, np.inf)


@compiled
def cost(space: Space, x: np.ndarray) -> float:
    total, d = 0.0, len(space.span)
    if space.kind == CUBE:
        return -np.inf
    for j in range(d):
        if space.kind == VOLUME:
            share = (x[d + j] - x[j]) / space.span[j]
            if share < 0:
                return np.inf
            total -= space.weight[j] * math.log(max(share, 1e-300))
        elif x[j] != space.origin[j]:
            gap = space.weight[j] * abs(x[j] - space.origin[j]) / space.span[j]
            if space.kind == LINF:
                total = max(total, gap)
            elif space.kind == COUNT:
                total += space.weight[j]
            else:
                total += gap if space.kind == L1 else gap * gap
    return total


@inlined
def side_length(space: Space, j: int, limit: float) -> float:
    """Of the cube whose cost is the limit; zero for the other kinds."""
    return 2 * max(-limit, 0.0) * space.weight[j] * space.span[j] if space.kind == CUBE else 0.0


@compiled
def corners(space: Space, x: np.ndarray, limit: float, box: np.ndarray) -> None:
    """Write the box that a position stands for."""
    d = len(space.span)
    for j in range(d):
        box[0, j] = x[j]
        box[1, j] = x[d + j] if space.kind == VOLUME else x[j] + side_length(space, j, limit)


@compiled
def best_in(space: Space, box: np.ndarray, x: np.ndarray) -> float:
    """Write the cheapest position within an accepted box, and return its cost."""
    d, half = len(space.span), np.inf
    for j in range(d):
        if space.kind < CUBE:
            x[j] = min(max(space.origin[j], box[0, j]), box[1, j])
        elif space.kind == VOLUME:
            x[j], x[d + j] = box[0, j], box[1, j]
        elif space.weight[j] > 0:
            half = min(half, (box[1, j] - box[0, j]) / (2 * space.weight[j] * space.span[j]))
    if space.kind != CUBE:
        return cost(space, x)
    for j in range(d):
        x[j] = max(box[0, j], (box[0, j] + box[1, j] - side_length(space, j, -half)) / 2)
    return -half


@compiled
def everywhere(space: Space, limit: float) -> np.ndarray:
    """The region of all positions."""
    region = np.zeros(2 * len(space.origin))
    for i in range(len(space.origin)):
        j = i % len(space.span)
        region[2 * i], region[2 * i + 1] = (
            space.low[j],
            side_length(space, j, limit) - space.high[j],
        )
    return region


@inlined
def cheapest(space: Space, region: np.ndarray, x: np.ndarray) -> float:
    """Write a region's cheapest position and return its cost, which is infinite if it is empty."""
    for i in range(len(x)):
        if region[2 * i] > -region[2 * i + 1]:
            return np.inf
        x[i] = min(max(space.origin[i], region[2 * i]), -region[2 * i + 1])
    return cost(space, x)


@inner
def tighten(space: Space, region: np.ndarray, limit: float, x: np.ndarray) -> float:
    """Cut off what costs more than the limit. Returns the cost to spare at the cheapest ``x``."""
    d = len(space.span)
    for i in range(len(x)):
        top = space.high[i % d] - side_length(space, i % d, limit)
        region[2 * i + 1] = max(region[2 * i + 1], -top)
        if space.whole[i]:
            region[2 * i], region[2 * i + 1] = np.ceil(region[2 * i]), np.ceil(region[2 * i + 1])
    least = cheapest(space, region, x)
    if least > limit or least == np.inf:
        return -1.0
    spare = limit - least
    for j in range(d if space.kind != CUBE else 0):
        weight, origin = space.weight[j], space.origin[j]
        if space.kind == VOLUME:
            width = (x[d + j] - x[j]) * math.exp(-spare / weight) if weight > 0 else 0.0
            region[2 * j + 1] = max(region[2 * j + 1], min(width - x[d + j], -x[j]))
            region[2 * (d + j)] = max(region[2 * (d + j)], min(x[j] + width, x[d + j]))
        elif weight > 0:
            unit, gap = space.span[j] / weight, abs(x[j] - origin)
            if space.kind == L1:
                reach = gap + spare * unit
            elif space.kind == L2:
                reach = math.sqrt(gap * gap + spare * unit * unit)
            elif space.kind == LINF:
                reach = limit * unit
            else:
                reach = np.inf if gap > 0 or weight <= spare else 0.0
            region[2 * j] = max(region[2 * j], min(origin - reach, x[j]))
            region[2 * j + 1] = max(region[2 * j + 1], -max(origin + reach, x[j]))
    return spare
