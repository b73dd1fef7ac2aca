"""The order and the fill-in of a sparse LU factorisation, worked out once for a grid."""

import heapq
from typing import NamedTuple

import numpy as np


class Elimination(NamedTuple):
    """Where the 2 × 2 blocks of a matrix with one block row for each bus are kept.

    Bus i's diagonal block is in slot i. Step k eliminates bus ``order[k]``, whose remaining
    neighbours are ``neighbour[e]`` for e from ``first[k]`` up to ``first[k + 1]``. With n buses,
    the block in its row is in slot n + 2e, and the block in its column in slot n + 2e + 1.
    """

    order: np.ndarray
    first: np.ndarray
    neighbour: np.ndarray
    updated: np.ndarray
    """For each step and each pair of its neighbours in turn, the slot that the step changes."""


def plan_elimination(
    count: int, start: np.ndarray, end: np.ndarray
) -> tuple[Elimination, dict[tuple[int, int], int]]:
    """Minimum degree first (Tinney's second scheme). Also gives each (row, column)'s slot."""
    adjacent: list[set[int]] = [set() for _ in range(count)]
    for one, other in zip(start.tolist(), end.tolist(), strict=True):
        if one != other:
            adjacent[one].add(other)
            adjacent[other].add(one)
    queue = sorted((len(near), bus) for bus, near in enumerate(adjacent))
    steps: dict[int, list[int]] = {}
    while queue:
        degree, bus = heapq.heappop(queue)
        if bus in steps or degree != len(adjacent[bus]):
            continue
        steps[bus] = sorted(adjacent[bus])
        for other in steps[bus]:
            adjacent[other] |= adjacent[bus]
            adjacent[other] -= {bus, other}
            heapq.heappush(queue, (len(adjacent[other]), other))

    slots = {(bus, bus): bus for bus in range(count)}
    for bus, near in steps.items():
        for other in near:
            slots[bus, other] = len(slots)
            slots[other, bus] = len(slots)
    parts = (
        list(steps),
        np.cumsum([0, *map(len, steps.values())]),
        [other for near in steps.values() for other in near],
        [slots[row, column] for near in steps.values() for row in near for column in near],
    )
    # Unsigned, so that compiled code need not allow for negative indices.
    return Elimination(*(np.array(part, dtype=np.uint32) for part in parts)), slots
