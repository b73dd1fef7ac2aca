"""Learned limits as rows: the convex hull of their pieces.

Piece p has a box l ≤ z ≤ h of the scaled inputs, and planes a·z + c. It is chosen by b_p, which is
a binary only where there are several:

    x = centre + radius · Σ z_p;    Σ b_p = 1;    l b_p ≤ z_p ≤ h b_p
    each limit's planes:  a·z_p + (c + margin) b_p ≤ 0
    an output's planes:   a·z_p + c b_p ≤ t_p,  and its excess is Σ t_p

The last row only bounds the output. To make it the largest plane, a binary w_k picks that one:

    t_p ≤ a_k·z_p + c_k b_p + M_k (b_p − w_k);    Σ w_k = b_p

A plane's row is ``planes[name, number]``, with the name of its limit or output.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from orchestrator.embedding.encoding import linear
from orchestrator.surrogates.pieces import LearnedLimits, Planes

_NEGLIGIBLE = 2e-9  # a solver drops a smaller coefficient, and may warn of it
_PLANES = "planes"


@dataclass(frozen=True, eq=False)
class Part:
    """A piece within the inputs' bounds, and its variables."""

    planes: Planes
    low: np.ndarray
    high: np.ndarray
    z: list[Any]
    chosen: Any

    def of(self, quantity: int) -> Planes:
        return self.planes.take(self.planes.owners == quantity)

    def heights(self, planes: Planes) -> list[Any]:
        weights = _rounded(np.column_stack([planes.slopes, planes.offsets])).tolist()
        return [linear([*self.z, self.chosen], row) for row in weights]


def within_limits(limits: LearnedLimits, x: Mapping[str, Any], margin: float) -> Any:
    """A block that holds where the limits accept the bounded variables ``x``. It has ``parts``."""
    inputs, pieces = limits.inputs, limits.tightened(margin)
    ends = np.array([x[name].bounds for name in inputs.names], dtype=float).T
    least, most = (ends - inputs.centre) / inputs.radius
    boxes = [(p, np.maximum(p.low, least), np.minimum(p.high, most)) for p in pieces]
    boxes = [(piece, low, high) for piece, low, high in boxes if (low <= high).all()]

    block, several = pyo.Block(concrete=True), len(boxes) > 1
    block.rows, block.parts = pyo.ConstraintList(), []
    block.add_component(_PLANES, named := pyo.Constraint(pyo.Any))
    if not boxes:
        block.impossible = pyo.Var(bounds=(0, 1))
        block.rows.add(block.impossible >= 2)
        return block
    block.z = pyo.Var(range(len(boxes)), range(len(least)))
    block.chosen = pyo.Var(range(len(boxes)), within=pyo.Binary if several else pyo.UnitInterval)
    block.rows.add(pyo.quicksum(block.chosen.values()) == 1)
    is_limit = np.array([quantity.kind != "cost" for quantity in limits.quantities], dtype=bool)
    for number, (piece, low, high) in enumerate(boxes):
        z, chosen = [block.z[number, j] for j in range(len(low))], block.chosen[number]
        for variable, a, e in zip(z, low.tolist(), high.tolist(), strict=True):
            variable.bounds = (min(a, 0), max(e, 0)) if several else (a, e)
            if several:
                block.rows.add(linear([variable, chosen], [1.0, -a]) >= 0)
                block.rows.add(linear([variable, chosen], [1.0, -e]) <= 0)
        block.parts.append(part := Part(piece.planes, low, high, z, chosen))
        planes = piece.planes.take(is_limit[piece.planes.owners])
        reached = _highest(planes.slopes, planes.offsets, low, high) > _NEGLIGIBLE
        planes = planes.take(reached)
        for owner, height in zip(planes.owners.tolist(), part.heights(planes), strict=True):
            if height.nargs():
                named[limits.quantities[owner].name, len(named)] = height <= 0
    for j, name in enumerate(inputs.names):
        radius, unit = float(inputs.radius[j]), min(float(inputs.radius[j]), 1.0)
        terms = [x[name], *(part.z[j] for part in block.parts)]
        weights = [1 / unit, *[-radius / unit] * len(boxes)]
        block.rows.add(linear(terms, weights) == float(inputs.centre[j]) / unit)
    return block


def sides(limits: LearnedLimits, output: str) -> dict[int, int]:
    """By sign, the quantities of an output that have planes in every piece.

    The first has the most planes: the study's own objective pushed against it.
    """
    count = len(limits.quantities)
    planes = np.reshape(
        [np.bincount(p.planes.owners, minlength=count) for p in limits.pieces], (-1, count)
    )
    return {
        limits.quantities[j].sign: j
        for j in np.argsort(-planes.sum(axis=0), kind="stable").tolist()
        if limits.quantities[j].kind == "cost"
        and limits.quantities[j].column == output
        and planes[:, j].all()
    }


def output_rows(
    limits: LearnedLimits, parts: list[Part], quantity: int, output: Any, exact: bool
) -> Any:
    """A block that keeps ``output`` beyond one side's planes, or if ``exact`` on the largest."""
    block = pyo.Block(concrete=True)
    block.excess, block.rows = pyo.Var(range(len(parts))), pyo.ConstraintList()
    block.largest, side = pyo.VarList(domain=pyo.Binary), limits.quantities[quantity]
    block.add_component(_PLANES, named := pyo.Constraint(pyo.Any))
    for part, excess in zip(parts, block.excess.values(), strict=True):
        planes = part.of(quantity)
        for height in (heights := part.heights(planes)):
            named[side.name, len(named)] = height - excess <= 0
        if not exact:
            continue
        if len(heights) == 1:
            block.rows.add(excess - heights[0] <= 0)
            continue
        picks = [block.largest.add() for _ in heights]
        block.rows.add(pyo.quicksum(picks) - part.chosen == 0)
        for k, (height, pick) in enumerate(zip(heights, picks, strict=True)):
            above = (planes.slopes - planes.slopes[k], planes.offsets - planes.offsets[k])
            big_m = float(_highest(*above, part.low, part.high).max()) + 1e-6
            block.rows.add(excess - height - big_m * (part.chosen - pick) <= 0)
    unit = min(side.scale, 1.0)
    weights = [1 / unit, *[-side.sign * side.scale / unit] * len(parts)]
    block.rows.add(linear([output, *block.excess.values()], weights) == side.bound / unit)
    return block


def plane_name(row: Any) -> str | None:
    """The name of the limit or output, for a row of the blocks above that is one of its planes."""
    return row.index()[0] if row.parent_component().local_name == _PLANES else None


def predicted(limits: LearnedLimits, parts: list[Part], quantity: int) -> float:
    """A quantity's value by its planes, at the solution that the variables hold."""
    part = max(parts, key=lambda part: part.chosen.value)
    planes, point = part.of(quantity), np.array([variable.value for variable in part.z])
    return float(limits.quantities[quantity].value((planes.slopes @ point + planes.offsets).max()))


def _highest(
    slopes: np.ndarray, offsets: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Of each plane, within a box."""
    return np.maximum(slopes * low, slopes * high).sum(axis=1) + offsets


def _rounded(weights: np.ndarray) -> np.ndarray:
    return np.where(np.abs(weights) < _NEGLIGIBLE, 0.0, weights)
