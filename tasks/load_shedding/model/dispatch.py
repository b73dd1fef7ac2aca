"""The cheapest way to share a load between units whose costs are linear in pieces, with jumps.

    minimise Σ f_i(p_i)   subject to   Σ p_i = load

For any multiplier λ, the cost is λ · load + Σ (f_i(p_i) - λ p_i). So the least of f_i - λ p on each
chosen piece bounds the cost from below. A depth-first search chooses a piece for each unit under
that bound, and then fills the pieces in merit order.
"""

import numpy as np
from numba import njit

_LOW, _HIGH, _LEVEL, _SLOPE = range(4)
_TOLERANCE_MW = 1e-8
_TOLERANCE = 1e-7  # of a cost


@njit(cache=True)
def dispatch_all(
    pieces: np.ndarray, first_piece: np.ndarray, first_unit: np.ndarray, loads_mw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's least cost, infinite if it has no solution, and each unit's output.

    A row of ``pieces`` is low, high, level and slope: the cost is level + slope · p. Unit u has the
    rows from ``first_piece[u]``, and problem k the units from ``first_unit[k]``, up to the next.
    """
    costs, outputs = np.empty(len(loads_mw)), np.zeros(first_unit[-1])
    for problem in range(len(loads_mw)):
        start, end = first_unit[problem], first_unit[problem + 1]
        firsts = first_piece[start : end + 1]
        own = pieces[firsts[0] : firsts[-1]]
        costs[problem] = _search(own, firsts - firsts[0], loads_mw[problem], outputs[start:end])
    return costs, outputs


@njit(cache=True)
def _search(pieces: np.ndarray, firsts: np.ndarray, load: float, outputs: np.ndarray) -> float:
    count, reduced = len(outputs), np.empty(len(pieces))
    for unit in range(count):
        if firsts[unit] == firsts[unit + 1]:
            return np.inf
    multiplier = _multiplier(pieces, firsts, load, reduced)

    # What the units from each one onward add at the least, in bound and output, and at the most.
    rest, least, most = np.zeros(count + 1), np.zeros(count + 1), np.zeros(count + 1)
    for unit in range(count - 1, -1, -1):
        rest[unit], least[unit], most[unit] = np.inf, np.inf, -np.inf
        for at in range(firsts[unit], firsts[unit + 1]):
            rest[unit] = min(rest[unit], rest[unit + 1] + reduced[at])
            least[unit] = min(least[unit], least[unit + 1] + pieces[at, _LOW])
            most[unit] = max(most[unit], most[unit + 1] + pieces[at, _HIGH])

    bound, low, high = np.zeros(count + 1), np.zeros(count + 1), np.zeros(count + 1)
    bound[0] = multiplier * load
    chosen, candidate = firsts[:-1] - 1, np.empty(count)
    best, unit = np.inf, 0
    while unit >= 0:
        chosen[unit] += 1
        at, after = chosen[unit], unit + 1
        if at == firsts[after]:
            chosen[unit] = firsts[unit] - 1
            unit -= 1
            continue
        bound[after] = bound[unit] + reduced[at]
        low[after], high[after] = low[unit] + pieces[at, _LOW], high[unit] + pieces[at, _HIGH]
        if (
            bound[after] + rest[after] >= best - _TOLERANCE
            or low[after] + least[after] > load + _TOLERANCE_MW
            or high[after] + most[after] < load - _TOLERANCE_MW
        ):
            continue
        if after < count:
            unit = after
            continue
        cost = _fill(pieces, chosen, load - low[after], candidate)
        if cost < best - _TOLERANCE:
            best = cost
            for each in range(count):
                outputs[each] = candidate[each]
    return best


@njit(cache=True)
def _multiplier(pieces: np.ndarray, firsts: np.ndarray, load: float, reduced: np.ndarray) -> float:
    """The λ with about the best bound, by bisection; and each piece's least f - λ p there."""
    below, above, multiplier = -1e6, 1e6, 0.0
    for _ in range(32):
        multiplier, supply = (below + above) / 2, 0.0
        for unit in range(len(firsts) - 1):
            lowest, offered = np.inf, 0.0
            for at in range(firsts[unit], firsts[unit + 1]):
                slope = pieces[at, _SLOPE] - multiplier
                output = pieces[at, _LOW] if slope > 0 else pieces[at, _HIGH]
                reduced[at] = pieces[at, _LEVEL] + slope * output
                if reduced[at] < lowest:
                    lowest, offered = reduced[at], output
            supply += offered
        below, above = (multiplier, above) if supply < load else (below, multiplier)
    return multiplier


@njit(cache=True)
def _fill(pieces: np.ndarray, chosen: np.ndarray, left_mw: float, outputs: np.ndarray) -> float:
    """Share what the pieces' low ends leave of the load, in merit order. Returns the cost."""
    cost = 0.0
    for unit in range(len(chosen)):
        low, high = pieces[chosen[unit], _LOW], pieces[chosen[unit], _HIGH]
        slope, share = pieces[chosen[unit], _SLOPE], left_mw
        for other in range(len(chosen)):
            rival = pieces[chosen[other], _SLOPE]
            if rival < slope or (rival == slope and other < unit):
                share -= pieces[chosen[other], _HIGH] - pieces[chosen[other], _LOW]
        outputs[unit] = min(low + max(share, 0.0), high)
        cost += pieces[chosen[unit], _LEVEL] + slope * outputs[unit]
    return cost
