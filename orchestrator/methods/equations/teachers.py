"""A finished policy as the teacher of a few equations, where there is no emulator behind it."""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.contract.problem import Problem
from orchestrator.contract.task import Task
from orchestrator.deciding.linear_form import linear_form
from orchestrator.errors import InputError
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import accepts_everything
from orchestrator.methods.interface import Candidate, Teacher
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Piece, Planes, Quantity

_KEPT = 1e-7  # scales: an excess that the solver's tolerance explains
_RULE_MARGIN = 1e-4  # of a rule's range; `--verify` doubles it, so it must not be 0
_NOISE = 1e-4  # of a rule's steepest slope: what tracing leaves of a slope of 0


def teacher_of(task: Task, full: Candidate, aim: float) -> Teacher:
    assert full.learnt is not None
    constraint = full.learnt.constraint
    if isinstance(constraint, LearnedLimits):
        points = constraint.inputs.scaled(full.learnt.train)
        return _PlanesTeacher(_box_as_limits(constraint, points), aim)
    if accepts_everything(constraint):
        raise InputError("equations: no limit binds in this study, so leave them out")
    if not len(constraint.cuts):
        raise InputError(
            "equations: the study learnt no oblique rule to make them from. Set refine.cuts, or "
            "use method: emulator."
        )
    problem, names = task.problem(), constraint.features.columns
    low, high = np.array([problem.variables[name].bounds for name in names], dtype=float).T
    inputs, count = Inputs(names, low, high), len(constraint.cuts)
    quantities = tuple(Quantity(f"rule {n + 1}", 1, 0.0, "verdict") for n in range(count))
    endless = np.full(len(names), np.inf)
    piece = Piece(-endless, endless, Planes.none(len(names)), np.zeros(len(names)))
    limits = LearnedLimits(inputs, quantities, (piece,), np.full(count, _RULE_MARGIN))
    return _RulesTeacher(limits, aim, constraint, full.margin, _balances(problem, inputs))


def named(task: Task, teacher: Teacher, limits: LearnedLimits, points: np.ndarray) -> LearnedLimits:
    """A policy of equations with only their limits, as the task names them. ``points`` are its
    scaled decisions."""
    owners, limits = limits.pieces[0].planes.owners, limits.by_equation()
    (piece,), inputs, quantities = limits.pieces, limits.inputs, list(limits.quantities)
    nearest = points[teacher.excess(points).argmax(axis=0)[owners[: limits.is_limit.sum()]]]
    for row, slopes in enumerate(teacher.slopes(nearest, owners[: len(nearest)])):
        point = inputs.centre + inputs.radius * nearest[row]
        quantities[row] = task.protected(quantities[row], point, slopes / inputs.radius)
    # Equations of one name share the first one's quantity, with its scale and margin.
    names = [quantity.name for quantity in quantities]
    kept, merged = np.unique([names.index(name) for name in names], return_inverse=True)
    scales, margins = np.array([quantity.scale for quantity in quantities]), limits.margins[kept]
    planes = piece.planes.raised(limits.margins)
    factors = (scales / scales[kept][merged])[planes.owners]
    planes = Planes(
        planes.slopes * factors[:, None], planes.offsets * factors, merged[planes.owners]
    )
    return replace(
        limits,
        quantities=tuple(quantities[j] for j in kept),
        pieces=(replace(piece, planes=planes.raised(-margins)),),
        margins=margins,
    )


def _balances(problem: Problem, inputs: Inputs) -> np.ndarray:
    """The slopes of the problem's equalities among the scaled inputs, as (equalities, inputs)."""
    if (form := linear_form(problem)) is None:
        return np.empty((0, len(inputs.names)))
    place = {name: at for at, name in enumerate(problem.variables)}
    readout = form.readout[[place[name] for name in inputs.names]]
    rows = form.matrix[form.rows[0] == form.rows[1]]
    slopes = rows @ readout.T
    return slopes[np.isclose(slopes @ readout, rows).all(axis=1)] * inputs.radius


def _box_as_limits(limits: LearnedLimits, points: np.ndarray) -> LearnedLimits:
    """Equations have no box, so its sides that hold back these scaled decisions become limits."""
    (piece,), inputs = limits.pieces, limits.inputs
    planes, quantities = piece.planes, list(limits.quantities)
    for sign, ends in ((-1, piece.low), (1, piece.high)):
        touched = (sign * (points - ends) > -_KEPT).any(axis=0)
        for at in np.flatnonzero(touched & (sign * ends < 1)).tolist():
            slopes = sign * np.eye(1, len(ends), at)
            planes = planes.join(Planes(slopes, -sign * ends[[at]], np.array([len(quantities)])))
            bound = float(f"{inputs.centre[at] + inputs.radius[at] * ends[at]:.6g}")
            side = Quantity(inputs.names[at], sign, bound, scale=float(inputs.radius[at]))
            quantities.append(replace(side, case="(learnt range)"))
    margins = np.append(limits.margins, [_RULE_MARGIN] * (len(quantities) - len(limits.margins)))
    pieces = (replace(piece, planes=planes),)
    return replace(limits, quantities=tuple(quantities), pieces=pieces, margins=margins)


@dataclass(frozen=True)
class _PlanesTeacher:
    limits: LearnedLimits
    aim: float

    def excess(self, points: np.ndarray) -> np.ndarray:
        (piece,) = self.limits.tightened()
        return piece.planes.excess(points, len(self.limits.quantities))

    def slopes(self, points: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        planes = self.limits.pieces[0].planes
        heights = points @ planes.slopes.T + planes.offsets
        own = np.where(planes.owners == quantities[:, None], heights, -np.inf)
        return planes.slopes[own.argmax(axis=1)]

    def failure_rate(self, points: np.ndarray) -> float:
        return float((self.excess(points)[:, self.limits.is_limit] > _KEPT).any(axis=1).mean())


@dataclass(frozen=True)
class _RulesTeacher:
    limits: LearnedLimits
    aim: float
    constraint: LearnedConstraint
    margin: float
    balances: np.ndarray

    def excess(self, points: np.ndarray) -> np.ndarray:
        sides = self.constraint.cuts.sides(self._values(points))
        return sides - self.constraint.cut_limits(self.margin)

    def slopes(self, points: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        """Any multiple of a balance can be added to a rule. The median one leaves few terms."""
        slopes = self.constraint.cuts.slopes(self._values(points), quantities)
        slopes *= self.limits.inputs.radius
        for balance in self.balances:
            ratios = slopes[:, balance != 0] / balance[balance != 0]
            slopes -= np.outer(np.quantile(ratios, 0.5, axis=1, method="lower"), balance)
        return slopes * (np.abs(slopes) > _NOISE * np.abs(slopes).max(axis=1, keepdims=True))

    def failure_rate(self, points: np.ndarray) -> float:
        """The surrogate behind the rules has a say too."""
        accepted = self.constraint.predict(self.limits.inputs.unscaled(points))
        return float(((self.excess(points) > _KEPT).any(axis=1) | ~accepted).mean())

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self.limits.inputs.centre + self.limits.inputs.radius * points
