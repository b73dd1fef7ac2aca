"""Good answers, unproved: raise the vote among the positions that beat the best so far."""

import numpy as np

from orchestrator.regions.forest import Votes
from orchestrator.regions.geometry import (
    COUNT,
    CUBE,
    LINF,
    VOLUME,
    Space,
    best_in,
    compiled,
    corners,
    cost,
    side_length,
)
from orchestrator.regions.walks import lead, widen


@compiled
def climb(
    votes: Votes, space: Space, x: np.ndarray, patience: int, seed: int, stack: np.ndarray
) -> tuple[float, np.ndarray, int]:
    """From ``x``, until ``patience`` moves in a row bring no better answer.

    Returns the least cost (infinite if nothing was accepted), its accepted box, and the work.
    """
    np.random.seed(seed)  # noqa: NPY002 (the compiled code's own generator)
    box = np.empty((2, len(space.span)))
    best, cell, trial, x = np.inf, box.copy(), x.copy(), x.copy()
    limit, height, stride, idle, work = np.inf, -np.inf, 0.2, 0, 0
    while idle < patience:
        idle += 1
        for i in range(len(x)):
            trial[i] = x[i]
        if height > -np.inf:
            _move(space, trial, limit)
        _afford(space, trial, limit)
        corners(space, trial, limit, box)
        reached, seen = lead(votes, space, box, stack)
        work += seen + 20 * len(x)
        if reached >= height:
            x, trial, height = trial, x, reached
        if reached > 0:
            wide = widen(votes, space, box, stack)
            found = best_in(space, wide, x)
            if found < best:
                best, cell, idle = found, wide, 0
            if best == 0 and space.kind != CUBE:
                break
            limit, height = best - stride * abs(best) - 1e-12, -np.inf
        elif idle % max(patience // 4, 1) == 0 and best < np.inf:
            stride /= 4
            limit, height = best - stride * abs(best) - 1e-12, -np.inf
    return best, cell, work


@compiled
def _move(space: Space, x: np.ndarray, limit: float) -> None:
    """Change one feature, sometimes more: a step of any size, or a jump to an end or the origin."""
    d = len(space.span)
    while True:
        i = int(_uniform() * len(x))
        j, kind = i % d, _uniform()
        low, high = space.low[j], space.high[j] - side_length(space, j, limit)
        step = space.span[j] * (2 * _uniform() - 1) * 0.02 ** _uniform()
        if kind < 0.1:
            x[i] = space.origin[i]
        elif kind < 0.25:
            x[i] = low + (high - low) * (1.4 * _uniform() - 0.2)
        elif space.kind == VOLUME and (kind < 0.4 or x[d + j] - x[j] < abs(step)):
            step = min(max(step, low - x[j]), high - x[d + j])
            x[j], x[d + j] = max(x[j] + step, low), min(x[d + j] + step, high)
        else:
            x[i] += np.sign(step) * np.ceil(abs(step)) if space.whole[i] else step
        x[i] = max(min(np.rint(x[i]) if space.whole[i] else x[i], high), low)
        if space.kind == VOLUME and x[j] > x[d + j]:
            x[j], x[d + j] = x[d + j], x[j]
        if _uniform() < 0.7:
            return


@compiled
def _afford(space: Space, x: np.ndarray, limit: float) -> None:
    """Bring a position within the limit, by moving it towards the origin."""
    if space.kind == CUBE:
        for j in range(len(x)):
            x[j] = max(min(x[j], space.high[j] - side_length(space, j, limit)), space.low[j])
    elif space.kind == COUNT:
        while cost(space, x) > max(limit, 0.0):
            j = int(_uniform() * len(x))
            x[j] = space.origin[j]
    elif cost(space, x) > limit:
        far, near, beyond = x.copy(), 0.0, 1.0
        for halving in range(13):
            share = (near + beyond) / 2 if halving < 12 else near
            for i in range(len(x)):
                way, j = far[i] - space.origin[i], i % len(space.span)
                if space.weight[j] > 0:
                    reach = limit * space.span[j] / space.weight[j]
                    way = min(max(way, -reach), reach) if space.kind == LINF else way * share
                x[i] = space.origin[i] + (np.trunc(way) if space.whole[i] else way)
                x[i] = min(max(x[i], space.low[j]), space.high[j])
            if space.kind == LINF:
                return
            near, beyond = (share, beyond) if cost(space, x) <= limit else (near, share)


@compiled
def _uniform() -> float:
    return np.random.random()  # noqa: NPY002
