"""A query as a MILP, after Gutina et al., with one binary for each distinct rule as in Mišić.

A box has the corners a <= b, as shares of each range; for a point they are one variable. Binary
y_k says that rule k holds: a_j >= v_k, or b_j <= v_k. Rules of one side imply the weaker ones,
and rules that leave no room exclude each other, so no split needs a gap or a big-M.

    cover "leaf":  Σ z_l <= 1 in each tree     Σ (z_l that need rule k) <= y_k
                   Σ gain_l · z_l > need
    cover "any":   g_t <= gain_l + (best_t - gain_l) · Σ (y_k that keep the box off leaf l)
                   Σ g_t > need

Squares and logarithms are bounded by tangents, to which the caller adds until they are exact.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from orchestrator.regions.geometry import COUNT, CUBE, L1, L2, LINF, VOLUME
from orchestrator.regions.query import Query
from orchestrator.solver.highs import Milp

_CUMULATIVE = 100  # leaves of a tree up to which a rule's row also sums those of stricter rules
_WIDTH_TANGENTS = np.geomspace(1e-3, 1, 48)  # shares of a range at which the first tangents touch
_DISTANCE_TANGENTS = np.geomspace(1e-3, 1, 24)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Leaves as closed boxes within the bounds."""

    tree: np.ndarray
    gain: np.ndarray  # leaves × rivals
    lower: np.ndarray
    upper: np.ndarray


def candidates(query: Query, level: float) -> Candidates:
    """With cover "leaf", only the leaves that gain something and hold an answer of this cost."""
    space, votes = query.space, query.votes
    trees = replace(query.forest.trees, threshold=votes.nodes["cut"])
    leaves = trees.leaves(space.low, space.high)
    whole = space.whole[: len(space.span)]
    lower, upper = leaves.lower + space.clearance, leaves.upper - space.clearance
    lower = np.maximum(np.where(whole, np.floor(lower) + 1, np.nextafter(lower, np.inf)), space.low)
    upper = np.minimum(np.where(whole, np.floor(upper), upper), space.high)
    gain, keep = votes.gain[:, leaves.node].T, np.all(lower <= upper, axis=1)
    if not space.any_leaf:
        keep &= gain.any(axis=1) & (_least_costs(query, lower, upper) <= level)
    return Candidates(leaves.tree[keep], gain[keep], lower[keep], upper[keep])


def _least_costs(query: Query, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    space = query.space
    weight, counted = space.weight, space.weight > 0
    if query.boxed:
        sides = np.maximum((upper - lower) / space.span, 1e-300)[:, counted]
        if space.kind == CUBE:
            return -np.min(sides / weight[counted], axis=1) / 2
        return -np.log(sides) @ weight[counted]
    gaps = weight * np.abs(np.clip(space.origin, lower, upper) - space.origin) / space.span
    if space.kind == COUNT:
        return (gaps > 0) @ weight
    return gaps.max(axis=1) if space.kind == LINF else (gaps ** (1 + (space.kind == L2))).sum(1)


class Formulation:
    """The MILP of a query on some of its leaves. ``spare`` is added to the vote that is needed.

    Raises TimeoutError if it cannot be built by the deadline.
    """

    def __init__(
        self, query: Query, leaves: Candidates, spare: np.ndarray, deadline: float
    ) -> None:
        self._deadline = deadline
        self.query, space = query, query.space
        self._columns: list[tuple[float, float, bool]] = []
        self._rows: list[tuple[np.ndarray, np.ndarray, float]] = []
        self._tangents: set[tuple[int, float]] = set()
        self._weight = space.weight / (space.weight.max() or 1.0)
        self._top = (space.high - space.low) / space.span
        self._lower = np.array([self._add(1, 0, top)[0] for top in self._top])
        self._upper = self._lower
        if query.boxed:
            self._upper = np.array([self._add(1, 0, top)[0] for top in self._top])
        self._cost = self._add(1, -np.inf, np.inf)[0]
        self._point = self._side_constraints()
        need = (query.votes.need + spare) / query.vote_unit
        leaves = replace(leaves, gain=leaves.gain / query.vote_unit)
        if space.any_leaf:
            below, above = np.nextafter(leaves.lower, -np.inf), np.nextafter(leaves.upper, np.inf)
            lower = np.where(leaves.upper < space.high, above, space.low)
            upper = np.where(leaves.lower > space.low, below, space.high)
            self._worst_leaves(leaves, self._rules(lower, upper), need)
        else:
            self._whole_leaves(leaves, self._rules(leaves.lower, leaves.upper), need)
        self._objective()
        self._deadline = np.inf

    def milp(self, level: float) -> Milp:
        """Minimise the cost, in the query's ``cost_unit``. It may not exceed the level."""
        low, high, integer = map(np.array, zip(*self._columns, strict=True))
        high[self._cost] = level / self.query.cost_unit
        columns, factors, limits = zip(*self._rows, strict=True)
        starts = np.cumsum([0, *map(len, columns)])
        shape = (len(limits), len(low))
        matrix = sparse.csr_array((np.concatenate(factors), np.concatenate(columns), starts), shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        cost = (np.arange(len(low)) == self._cost).astype(float)
        no_floor = np.full(len(limits), -np.inf)
        return Milp(cost, 0.0, matrix, no_floor, np.array(limits), low, high, integer)

    def cell(self, solution: np.ndarray) -> np.ndarray:
        """The box in which the chosen rules hold, exactly."""
        space = self.query.space
        floors = [values[solution[y] > 0.5].max(initial=-np.inf) for values, y in self._sides]
        lower, upper = np.maximum(floors[::2], space.low), -np.maximum(floors[1::2], -space.high)
        return np.array([lower, upper])

    def read(self, solution: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The cost as the MILP sees it, and the corners and the point in their own units."""
        space = self.query.space
        lower, upper, point = (
            space.low + space.span * solution[columns]
            for columns in (self._lower, self._upper, self._point)
        )
        point = np.where(self.query.integer, np.rint(point), point)
        return float(solution[self._cost]) * self.query.cost_unit, lower, upper, point

    def add_tangents(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Make the cost exact at a box or point. False if it already was."""
        space, before = self.query.space, len(self._rows)
        for j in np.flatnonzero(space.weight).tolist():
            size = upper[j] - lower[j] if self.query.boxed else abs(lower[j] - space.origin[j])
            self._tangent(j, size / space.span[j])
        return len(self._rows) > before

    def _add(self, count: int, low: float, high: float, integer: bool = False) -> np.ndarray:
        self._columns += [(float(low), float(high), integer)] * count
        return np.arange(len(self._columns) - count, len(self._columns))

    def _row(self, columns: Sequence[Any] | np.ndarray, factors: Any, limit: float) -> None:
        """Σ factors · columns <= limit."""
        if time.monotonic() > self._deadline:
            raise TimeoutError
        spread = np.broadcast_to(np.asarray(factors, dtype=float), len(columns))
        self._rows.append((np.asarray(columns, dtype=np.int64), spread, float(limit)))

    def _side_constraints(self) -> np.ndarray:
        """The point is the centre of the box, or for an integer feature the nearest integer."""
        query, space, point = self.query, self.query.space, self._lower.copy()
        for j, (low, span) in enumerate(zip(space.low, space.span, strict=True)):
            if query.boxed:
                point[j] = self._add(1, 0, self._top[j])[0]
                self._row([self._lower[j], point[j]], [1, -1], 0)
                self._row([self._upper[j], point[j]], [-1, 1], 0)
                for sign in (1, -1):
                    columns = [point[j], self._lower[j], self._upper[j]]
                    self._row(columns, sign * np.array([2, -1, -1]), query.integer[j] / span)
            if query.integer[j]:
                (count,) = self._add(1, np.ceil(low), np.floor(space.high[j]), integer=True)
                for sign in (1, -1):
                    self._row([point[j], count], [sign * span, -sign], -sign * low)
        for row, limit in zip(query.rows, query.limits, strict=True):
            size = np.abs(row * space.span).max() or 1.0
            self._row(point, row * space.span / size, (limit - row @ space.low) / size)
        return point

    def _rules(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The binary of each leaf's rule on each side, or -1. Upper sides are mirrored."""
        space, binaries = self.query.space, np.full((len(lower), 2 * len(self._top)), -1)
        self._sides: list[tuple[np.ndarray, np.ndarray]] = []
        for side in range(binaries.shape[1]):
            j, mirrored = divmod(side, 2)
            wanted, end = (
                (-upper[:, j], -space.high[j]) if mirrored else (lower[:, j], space.low[j])
            )
            values, which = np.unique(wanted[wanted > end], return_inverse=True)
            y = self._add(len(values), 0, 1, integer=True)
            binaries[wanted > end, side] = y[which]
            self._sides.append((values, y))
            for pair in zip(y[1:], y[:-1], strict=True):
                self._row(pair, [1, -1], 0)
            steps = np.diff(values, prepend=end) / space.span[j]
            corner, sign = (self._upper[j], 1) if mirrored else (self._lower[j], -1)
            self._row([*y, corner], [*steps, sign], self._top[j] * mirrored)
            if mirrored:
                floors, holds = self._sides[side - 1]
                for clash, rule in zip(
                    np.searchsorted(values, -floors, "right"), holds, strict=True
                ):
                    if clash < len(y):
                        self._row([rule, y[clash]], 1, 1)
        return binaries

    def _whole_leaves(self, leaves: Candidates, rules: np.ndarray, need: np.ndarray) -> None:
        z = self._add(len(rules), 0, 1)
        for members in _by_tree(leaves):
            self._row(z[members], 1, 1)
            needs = np.greater_equal if len(members) <= _CUMULATIVE else np.equal
            for wanted in rules[members].T:
                for rule in np.unique(wanted[wanted >= 0]):
                    under = z[members[needs(wanted, rule)]]
                    self._row([*under, rule], [1] * len(under) + [-1], 0)
        for gains, least in zip(leaves.gain.T, need, strict=True):
            self._row(z, -gains, -least)

    def _worst_leaves(self, leaves: Candidates, escapes: np.ndarray, need: np.ndarray) -> None:
        for gains, least in zip(leaves.gain.T, need, strict=True):
            worths = []
            for members in _by_tree(leaves):
                best = gains[members].max()
                worths.append(self._add(1, 0, best)[0])
                for leaf in members[gains[members] < best]:
                    y = escapes[leaf][escapes[leaf] >= 0]
                    self._row([*y, worths[-1]], [gains[leaf] - best] * len(y) + [1], gains[leaf])
            self._row(worths, -1, -least)

    def _objective(self) -> None:
        space, d = self.query.space, len(self._top)
        self._terms = self._add(d, 0, np.inf)
        self._row([self._cost], -1, -self.query.least_cost / self.query.cost_unit)
        if space.kind not in (CUBE, LINF):
            weight = self._weight ** (2 if space.kind == L2 else 1)
            self._row([*self._terms, self._cost], [*weight, -1], 0)
        for j in np.flatnonzero(space.weight).tolist():
            if space.kind == CUBE:
                columns = [self._lower[j], self._upper[j], self._cost]
                self._row(columns, [1, -1, -2 * self._weight[j]], 0)
            elif space.kind == VOLUME:
                for size in _WIDTH_TANGENTS:
                    self._tangent(j, size)
            else:
                self._distance(j)

    def _distance(self, j: int) -> None:
        """A feature's term, from the point and, more tightly, from the rules that it must pass."""
        space, term = self.query.space, self._terms[j]
        start = (space.origin[j] - space.low[j]) / space.span[j]
        if space.kind == COUNT:
            self._columns[term] = (0.0, 1.0, True)
        elif space.kind == LINF:
            self._row([term, self._cost], [self._weight[j], -1], 0)
        columns, factors = [term], [-1.0]
        for sign, (values, y) in zip((1, -1), self._sides[2 * j : 2 * j + 2], strict=True):
            gaps = np.maximum(values - sign * space.origin[j], 0) / space.span[j]
            costs = {COUNT: np.sign(gaps), L2: gaps**2, L1: gaps, LINF: gaps}[space.kind]
            columns, factors = [*columns, *y], [*factors, *np.diff(costs, prepend=0)]
            if space.kind != L2:
                self._row([self._lower[j], term], [sign, -1], sign * start)
        self._row(columns, factors, 0)
        if space.kind == L2 and len(self.query.limits):
            for size in _DISTANCE_TANGENTS:
                self._tangent(j, size)

    def _tangent(self, j: int, size: float) -> None:
        space, term = self.query.space, self._terms[j]
        size = max(float(f"{size:.5g}"), 1e-7)  # a tangent's error is of second order
        if (j, size) in self._tangents:
            return
        self._tangents.add((j, size))
        if space.kind == VOLUME:  # -log w >= 1 - log w0 - w / w0
            columns = [self._lower[j], self._upper[j], term]
            self._row(columns, [1 / size, -1 / size, -1], np.log(size) - 1)
        elif space.kind == L2:  # u² >= 2·u0·u - u0²
            start = (space.origin[j] - space.low[j]) / space.span[j]
            for slope in (2 * size, -2 * size):
                self._row([self._lower[j], term], [slope, -1], size**2 + slope * start)


def _by_tree(leaves: Candidates) -> list[np.ndarray]:
    groups = np.split(np.arange(len(leaves.tree)), np.flatnonzero(np.diff(leaves.tree)) + 1)
    return [members for members in groups if len(members)]
