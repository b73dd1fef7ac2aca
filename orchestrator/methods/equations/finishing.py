"""From equations on scaled inputs to a policy: named, rounded, and tightened to the risk."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.deciding.pieces import solutions
from orchestrator.deciding.program import Program
from orchestrator.methods.equations.descent import Descent
from orchestrator.methods.interface import Teacher
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Piece, Planes

_DIGITS = 3  # significant ones of a coefficient, where the largest on a decision is 1
_SIDE_STEP = 3e-5  # of the left-hand side's range, at most: a right-hand side's last digit
_NEGLIGIBLE = 3e-4  # of that range: a term that moves it by less is left out
_NEAREST_LIMITS, _TIGHTEST = 10, 8  # that may give an equation its name, at so many decisions
_TIGHTENINGS = 2e-4 * 2.5 ** np.arange(8)  # distances that are tried, in scaled inputs
_HALVINGS = 3


@dataclass(frozen=True)
class Tried:
    """Equations, and their decisions on the teacher."""

    equations: np.ndarray
    points: np.ndarray
    """A row for each period of each instance that has a decision."""
    solved: np.ndarray
    costs: np.ndarray
    """For each instance, and NaN without a decision."""
    risk: float


def tried(
    teacher: Teacher, equations: np.ndarray, programs: Sequence[Program], exact: bool = True
) -> Tried:
    """Unless it is to be ``exact``, any decision within a margin counts as a failure."""
    limits, periods = teacher.limits, len(programs[0].instance)
    piece = _piece(limits, equations, np.full(len(equations), limits.is_limit.argmax()))
    found = [next(iter(solutions(program, [piece])), (None,))[0] for program in programs]
    made, solved = [one for one in found if one], np.array([one is not None for one in found])
    costs = np.full(len(programs), np.nan)
    if not made:
        return Tried(equations, equations[:0, :-1], solved, costs, 1.0)
    points, prices = (
        np.concatenate([getattr(one, part) for one in made]) for part in ("points", "prices")
    )
    excess, is_cost = teacher.excess(points), ~limits.is_limit
    # The planes of a cost lie below it, most of all away from the full policy's decisions.
    under = excess[:, is_cost] - piece.planes.excess(points, len(is_cost))[:, is_cost]
    extra = (prices[:, is_cost] * np.nan_to_num(under, posinf=0)).reshape(len(made), -1).sum(axis=1)
    costs[solved] = np.array([one.cost for one in made]) + extra
    broken = (excess[:, ~is_cost] > 0).reshape(len(made), periods * (~is_cost).sum()).any(axis=1)
    rate = teacher.failure_rate(points) if exact else float(broken.mean())
    return Tried(equations, points, solved, costs, 1 - solved.mean() * (1 - rate))


def tightened(
    descent: Descent, equations: np.ndarray, programs: Sequence[Program], exact: bool = True
) -> Tried:
    """With all right-hand sides moved by one distance: the least that meets the teacher's aim.

    If none does, it is that of the least risk. They move outwards only where failures come by
    design. Elsewhere that gains little, and opens gaps too rare for these instances to show.
    """
    teacher, lengths = descent.teacher, np.linalg.norm(equations[:, descent.free], axis=1)

    def at(distance: float) -> Tried:
        moved = equations.copy()
        moved[:, -1] += distance * lengths
        return tried(teacher, moved, programs, exact)

    found = {0.0: at(0.0)}
    side = 1 if found[0.0].risk > teacher.aim else -1
    if side < 0 and not descent.by_design:
        return found[0.0]
    before = after = 0.0
    for after in (side * _TIGHTENINGS).tolist():
        found[after] = last = at(after)
        if (last.risk > teacher.aim) != (side > 0):
            break
        if (
            side > 0
            and last.solved.mean()
            < 1 - max(teacher.aim, 1 - found[0.0].solved.mean()) - teacher.aim
        ):
            return min(found.values(), key=lambda one: one.risk)
        before = after
    unsafe, safe = (before, after)[::side]
    for _ in range(_HALVINGS * exact if before != after else 0):
        middle = (unsafe + safe) / 2
        found[middle] = at(middle)
        unsafe, safe = (middle, safe) if found[middle].risk > teacher.aim else (unsafe, middle)
    return (
        min(found.values(), key=lambda one: one.risk)
        if found[safe].risk > teacher.aim
        else found[safe]
    )


def rounded(
    equations: np.ndarray, inputs: Inputs, free: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """With short coefficients in the user's units, and unchanged at the scaled point ``centre``."""
    slopes = equations[:, :-1]
    slopes = slopes * (np.abs(slopes) > _NEGLIGIBLE * np.abs(slopes).sum(axis=1, keepdims=True))
    units = _units(slopes, inputs, free)
    short = _short(slopes / inputs.radius / units) * inputs.radius * units
    return np.column_stack([short, equations[:, -1] + (equations[:, :-1] - short) @ centre])


def as_policy(descent: Descent, found: Tried) -> LearnedLimits:
    """Each equation gets the limit that it protects, and that limit's scale and margin."""
    teacher, limits, inputs = descent.teacher, descent.teacher.limits, descent.teacher.limits.inputs
    slopes, offsets = found.equations[:, :-1], found.equations[:, -1]
    units = _units(slopes, inputs, descent.free)
    coefficients = _short(slopes / inputs.radius / units)
    sides = coefficients @ inputs.centre - offsets / units[:, 0]
    for row, reach in enumerate(np.abs(coefficients) @ inputs.radius):
        digits = -math.floor(math.log10(_SIDE_STEP * reach))
        sides[row] = round(math.floor(sides[row] * 10.0**digits) / 10.0**digits, digits)

    owners, scales = np.zeros(len(slopes), dtype=int), np.ones(len(slopes))
    heights = found.points @ slopes.T + offsets
    for row, slope in enumerate(coefficients * inputs.radius):
        points = found.points[np.argsort(-heights[:, row])]
        points = points[: max(_TIGHTEST, int((heights[:, row] > -1e-6).sum()))]
        distances = teacher.excess(points).max(axis=0) / descent.steepness
        nearest = np.argsort(-np.where(limits.is_limit, distances, -np.inf))
        nearest = nearest[: min(_NEAREST_LIMITS, limits.is_limit.sum())]
        theirs = teacher.slopes(np.tile(points.mean(axis=0), (len(nearest), 1)), nearest)[
            :, descent.free
        ]
        lengths, own = (
            np.linalg.norm(theirs, axis=1) + 1e-12,
            np.linalg.norm(slope[descent.free]) + 1e-12,
        )
        best = np.argmax(theirs @ slope[descent.free] / lengths / own + distances[nearest])
        owners[row], scales[row] = (
            nearest[best],
            min(lengths[best] / own, 1e6 / np.abs(slope).max()),
        )
    exact = np.column_stack([coefficients * inputs.radius, coefficients @ inputs.centre - sides])
    order = np.argsort(owners, kind="stable")
    piece = _piece(limits, (exact * scales[:, None])[order], owners[order])
    piece = replace(piece, planes=piece.planes.raised(-limits.margins), centre=descent.centre)
    return replace(limits, pieces=(piece,), equations=np.column_stack([coefficients, sides])[order])


def _piece(limits: LearnedLimits, equations: np.ndarray, owners: np.ndarray) -> Piece:
    (piece,), endless = limits.pieces, np.full(equations.shape[1] - 1, np.inf)
    costs = piece.planes.take(~limits.is_limit[piece.planes.owners])
    planes = Planes(equations[:, :-1], equations[:, -1], owners).join(costs)
    return Piece(-endless, endless, planes, piece.centre)


def _units(slopes: np.ndarray, inputs: Inputs, free: np.ndarray) -> np.ndarray:
    """Each equation's coefficient, in the user's units, on the decision that moves it most."""
    preferred = np.abs(slopes) * np.where(np.isin(np.arange(slopes.shape[1]), free), 1, 1e-9)
    lead = preferred.argmax(axis=1, keepdims=True)
    return np.take_along_axis(np.abs(slopes) / inputs.radius, lead, axis=1)


def _short(values: np.ndarray) -> np.ndarray:
    return np.reshape(
        [float(f"{value:.{_DIGITS}g}") + 0.0 for value in values.ravel()], values.shape
    )
