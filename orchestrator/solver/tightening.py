"""The same MILP with numbers of the size that they need: implied bounds, and the big-Ms they allow.

In a row a·x ≤ b, let E be the most by which a·x can exceed b. A binary with a larger coefficient
switches the row off, and still does so with the coefficient E.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from orchestrator.solver.milp import ROUNDED_SUM, Milp
from orchestrator.solver.sizes import INFINITE, LARGE, Entries

_LOOSE = 2.0**8  # times what it needs to be, from which a big-M or a range is worth tightening
_PASSES = 12  # each carries a bound one row further


def has_big_m(milp: Milp) -> bool:
    """Whether a binary's coefficient dwarfs its row, or stands beside no range to judge it by."""
    if not (binary := _binaries(milp)).any():
        return False
    entries, span = Entries.of(milp.matrix), milp.high - milp.low
    switch, moving = binary[entries.column], span[entries.column] > 0
    terms = entries.weight * np.where(span > LARGE, 0.0, span)[entries.column]
    beside = np.where(
        entries.row_max(moving & ~switch) > 0,
        entries.row_max(np.where(switch, 0.0, terms)),
        entries.row_min(np.where(switch, terms, np.inf)),
    )
    return bool((entries.row_max(np.where(switch, terms, 0.0)) > _LOOSE * beside).any())


def tightened(milp: Milp, cutoff: float = np.inf) -> Milp:
    """It keeps every point whose ``cost @ x`` is at most the cutoff, and gains none."""
    low, high = _implied_bounds(milp, cutoff)
    # With room to spare they never bind, and a value that the rows pin keeps its own size.
    spare = np.where(milp.integer, 0.0, np.abs([low, high]))
    low, high = np.maximum(low - spare[0], milp.low), np.minimum(high + spare[1], milp.high)
    if not (low <= high).all():  # whether that is more than rounding is for HiGHS to say
        return milp
    narrow = replace(milp, low=low, high=high)
    return _with_least_big_m(narrow)


def is_much_tighter(new: Milp, old: Milp) -> bool:
    """Whether some big-M has shrunk by enough to change what HiGHS can resolve."""
    return bool((np.abs(old.matrix.data) > _LOOSE * np.abs(new.matrix.data)).any())


def _binaries(milp: Milp) -> np.ndarray:
    return milp.integer & (milp.low == 0) & (milp.high == 1)


def _implied_bounds(milp: Milp, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Each term of a row is at most its side less the least of the other terms."""
    matrix = sparse.vstack([milp.matrix, -milp.matrix, milp.cost[None]], format="csr")
    sides = np.concatenate([milp.row_high, -milp.row_low, [cutoff]])
    matrix, sides = matrix[np.isfinite(sides)], sides[np.isfinite(sides)]
    matrix.eliminate_zeros()
    entries, rising = Entries.of(matrix), matrix.data > 0
    row, column = entries.row, entries.column
    low = np.where(milp.low > -INFINITE, milp.low, -np.inf)
    high = np.where(milp.high < INFINITE, milp.high, np.inf)
    for _ in range(_PASSES):
        least = matrix.data * np.where(rising, low[column], high[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        rounding = ROUNDED_SUM * (entries.row_sum(np.abs(least)) + np.abs(sides))
        room = (sides - entries.row_sum(least) + rounding)[row] + least
        known = (entries.row_sum(endless)[row] == endless) & (room < INFINITE * entries.weight)
        reach = np.where(known, room / entries.weight, np.inf)
        reach = np.where(milp.integer[column], np.ceil(reach), reach)
        above = np.minimum(high, entries.column_min(np.where(rising, reach, np.inf)))
        below = np.maximum(low, -entries.column_min(np.where(rising, np.inf, reach)))
        if (below > above).any() or (np.array_equal(above, high) and np.array_equal(below, low)):
            break
        low, high = below, above
    return low, high


def _with_least_big_m(milp: Milp) -> Milp:
    entries, matrix = Entries.of(milp.matrix), milp.matrix.copy()
    row, column, capped = entries.row, entries.column, np.isinf(milp.row_low)
    sign, side = np.where(capped, 1.0, -1.0), np.where(capped, milp.row_high, -milp.row_low)
    weight, switch = sign[row] * matrix.data, _binaries(milp)[column]
    most = weight * np.where(weight > 0, milp.high[column], np.where(weight, milp.low[column], 0))
    whole, rest = (entries.row_sum(np.where(part, most, 0.0)) for part in (switch, ~switch))
    one_sided = np.isfinite(side) & (capped | np.isinf(milp.row_high))
    side = np.where(one_sided, side, 0.0)
    # The big-M and the side cancel first. Twice the excess leaves room for rounding.
    needed = 2 * (np.maximum(whole - side + rest, 0.0) + ROUNDED_SUM * (whole + np.abs(side)))
    cut = switch & (one_sided & (needed > 0))[row] & (entries.weight > _LOOSE * needed[row])
    matrix.data[cut] = np.sign(matrix.data[cut]) * needed[row[cut]]
    lifted = cut & (weight > 0)
    side = side - entries.row_sum(np.where(lifted, weight, 0.0))
    side = sign * (side + entries.row_sum(np.where(lifted, needed[row], 0.0)))
    return replace(
        milp,
        matrix=matrix,
        row_low=np.where(one_sided & ~capped, side, milp.row_low),
        row_high=np.where(one_sided & capped, side, milp.row_high),
    )
