"""What a formulation knows that shortens the search, without changing any solution.

A distance such as d >= |x - s| relaxes badly: the LP mixes cells on both sides of s, and pays
nothing. But if x lies in exactly one of the intervals I_k, chosen by w_k, then also

    d >= Σ_k w_k · (the least that d can be while x is in I_k)
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from orchestrator.solver.milp import Milp
from orchestrator.solver.translation import Translation

_SHORT_ROW = 3  # enough for x - s = above - below
_OWN_SHARE = 0.9  # of the integer variables, for a formulation to choose the solver's options


@dataclass(frozen=True, eq=False)
class Partition:
    """``variable`` lies in one interval from ``start[k]`` to ``end[k]``: where ``chosen[k]`` is 1.

    If ``cumulative``, in the first such, and in the last interval if none is 1.
    """

    variable: Any
    start: np.ndarray
    end: np.ndarray
    chosen: list[Any]
    cumulative: bool


@dataclass(frozen=True, eq=False)
class Hints:
    """Left on a block as ``block.hints``."""

    partitions: list[Partition]
    binaries: int
    options: Mapping[str, Any]  # for `highs.run`, measured on models made of this formulation


def hinted(translation: Translation, hints: Sequence[Hints]) -> tuple[Milp, dict[str, Any]]:
    """The MILP with its distances tightened, and the options to solve it with."""
    milp, options = translation.milp, dict[str, Any]()
    if hints:
        largest = max(hints, key=lambda hint: hint.binaries)
        alike = sum(hint.binaries for hint in hints if hint.options == largest.options)
        if alike >= _OWN_SHARE * milp.integer.sum():
            options.update(largest.options)
    partitions = [partition for hint in hints for partition in hint.partitions]
    return _tightened(translation, partitions) if partitions else milp, options


def _tightened(translation: Translation, partitions: list[Partition]) -> Milp:
    milp = translation.milp
    column = {id(variable): k for k, variable in enumerate(translation.variables)}
    lines = _distance_lines(milp)
    columns, weights, floors = [], [], []
    for part in partitions:
        for distance, found in lines.get(column.get(id(part.variable), -1), {}).items():
            slope, level = np.array([*found, (0.0, milp.low[distance])]).T
            ends = np.outer(part.start, slope), np.outer(part.end, slope)
            least = (np.minimum(*ends) + level).max(axis=1)
            floor = least[-1] if part.cumulative else least.min()
            steps = np.diff(least) if part.cumulative else floor - least
            used = np.flatnonzero(steps)
            chosen = [column.get(id(part.chosen[k]), -1) for k in used]
            if len(used) and -1 not in chosen:
                columns.append([distance, *chosen])
                weights.append(np.append(1.0, steps[used]))
                floors.append(floor)
    if not floors:
        return milp
    starts = np.cumsum([0, *map(len, columns)])
    shape = (len(floors), len(milp.cost))
    rows = sparse.csr_array((np.concatenate(weights), np.concatenate(columns), starts), shape=shape)
    return replace(
        milp,
        matrix=sparse.vstack([milp.matrix, rows], format="csr"),
        row_low=np.append(milp.row_low, floors),
        row_high=np.append(milp.row_high, np.full(len(floors), np.inf)),
    )


def _distance_lines(milp: Milp) -> dict[int, dict[int, list[tuple[float, float]]]]:
    """By x, then by a column d that has a cost: each ``d >= slope · x + level`` of a short row."""
    matrix = milp.matrix
    lines: dict[int, dict[int, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
    priced = (milp.cost > 0) & ~milp.integer
    short = (np.diff(matrix.indptr) <= _SHORT_ROW) & (abs(matrix) @ priced > 0)
    for row in np.flatnonzero(short):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns = matrix.indices[span]
        for sign, floor in ((1, milp.row_low[row]), (-1, -milp.row_high[row])):
            weights = sign * matrix.data[span]  # weights @ columns >= floor
            most = weights * np.where(weights > 0, milp.high[columns], milp.low[columns])
            for d in np.flatnonzero(priced[columns] & (weights > 0) & np.isfinite(floor)).tolist():
                for x in set(range(len(columns))) - {d}:
                    level = (floor - np.delete(most, [d, x]).sum()) / weights[d]
                    if np.isfinite(level):
                        lines[columns[x]][columns[d]].append((-weights[x] / weights[d], level))
    return lines
