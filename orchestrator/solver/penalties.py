"""Costs so large that HiGHS cannot see the others beside them.

A penalty that the solution does not pay can be lowered. That only relaxes the problem, so an
optimum that pays none of the lowered penalties is also one of the problem as it was written.
"""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.solver.milp import Milp
from orchestrator.solver.scaling import ROUNDING, rescale, sizes_at
from orchestrator.solver.sizes import LARGE, Entries

_DWARFING = 2.0**22  # times the solution's cost: rounding in such a term reaches the default gap
LOWERED = 2.0**14  # times the solution's cost, for a column at its full size
_NEGLIGIBLE = 1e-8  # of a row's largest term, which is below the solver's tolerance


@dataclass(frozen=True, eq=False)
class Stakes:
    """What each column could cost, and the size of the costs that a solution does pay."""

    each: np.ndarray
    paid: float

    @classmethod
    def of(cls, milp: Milp, size: np.ndarray, x: np.ndarray) -> "Stakes":
        each = np.where(milp.low < milp.high, np.abs(milp.cost), 0.0) * size
        # Rounding is no cost, or any price would dwarf that of a solution that costs nothing.
        span = milp.high - milp.low
        known = np.maximum(sizes_at(milp, x), np.where(span > LARGE, 0.0, span))
        x = np.where(np.abs(x) > ROUNDING * known, x, 0.0)
        # A cost that is small because its own columns are little used owes that to no penalty.
        used = (each > 0) & (x != 0) & (x != _cheapest(milp))
        least = each[used if used.any() else each > 0].min(initial=np.inf)
        return cls(each, max(paid(milp, x), float(least)))

    @property
    def uneven(self) -> bool:
        return bool(self.each.max() > _DWARFING * self.paid)


def paid(milp: Milp, x: np.ndarray) -> float:
    """The sum of the cost's terms. One such as 1e9 · (1 − served) counts from its cheap end."""
    return float(np.abs(milp.cost) @ np.minimum(np.abs(x), np.abs(x - _cheapest(milp))))


def without_negligible(milp: Milp, x: np.ndarray) -> Milp:
    """Fixes at 0 each penalty whose whole range every one of its rows would take for rounding.

    A cutoff leaves a huge penalty such a range, in which it could only turn rounding into cost.
    """
    entries, span = Entries.of(milp.matrix), milp.high - milp.low
    usable = np.where(milp.integer, 0.0, [np.abs(x), np.where(np.isfinite(span), span, 0.0)])
    held, possible = (entries.row_max(entries.weight * part[entries.column]) for part in usable)
    largest = np.where(held > 0, held, possible)
    felt = entries.column_min(largest[entries.row] / entries.weight)
    idle = (_cheapest(milp) == 0) & (milp.cost != 0) & ~milp.integer & (span < _NEGLIGIBLE * felt)
    idle &= np.isfinite(felt)
    return replace(milp, low=np.where(idle, 0.0, milp.low), high=np.where(idle, 0.0, milp.high))


def likely_sizes(milp: Milp, x: np.ndarray) -> np.ndarray:
    """Of the columns, where a guess from the model alone is far above what ``x`` suggests."""
    guess, seen = rescale(milp).columns.size, np.maximum(sizes_at(milp, x), 1.0)
    return np.where(~milp.integer & (guess > LARGE * seen), seen, guess)


def unpaid(milp: Milp, size: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``x`` without the rounding by which columns lie off their cheapest bounds, if rows allow."""
    best = _cheapest(milp)
    near = (milp.cost != 0) & (np.abs(x - best) <= ROUNDING * size)
    moved = np.where(near, best, x)
    return x if rescale(milp, size).misses(moved).any() else moved


def lowered(milp: Milp, stakes: np.ndarray, most: float) -> Milp:
    """With no stake above ``most``, where a column's cost pushes it against a bound."""
    best = _cheapest(milp)
    heavy = (stakes > most) & np.isfinite(best)
    cost = milp.cost.copy()
    cost[heavy] *= most / stakes[heavy]
    return replace(milp, cost=cost, offset=milp.offset + (milp.cost - cost)[heavy] @ best[heavy])


def _cheapest(milp: Milp) -> np.ndarray:
    return np.where(milp.cost > 0, milp.low, milp.high)
