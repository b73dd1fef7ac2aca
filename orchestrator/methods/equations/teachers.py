"""A finished policy as the teacher of a few equations, where there is no emulator behind it."""

from dataclasses import dataclass

import numpy as np

from orchestrator.contract.problem import Constraint
from orchestrator.contract.task import Task
from orchestrator.errors import InputError
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.methods.interface import Teacher
from orchestrator.surrogates.pieces import Inputs, LearnedLimits, Piece, Planes, Quantity

_KEPT = 1e-7  # scales: an excess that the solver's tolerance explains
_RULE_MARGIN = 1e-4  # of a rule's range; `--verify` doubles it, so it must not be 0


def teacher_of(task: Task, constraint: Constraint | None, margin: float, aim: float) -> Teacher:
    if isinstance(constraint, LearnedLimits):
        return _PlanesTeacher(constraint, aim)
    assert constraint is not None
    if not len(constraint.cuts):
        raise InputError(
            "equations: the study learnt no oblique rule to make them from. Set refine.cuts, or "
            "use method: emulator."
        )
    variables, names = task.problem().variables, constraint.features.columns
    low, high = np.array([variables[name].bounds for name in names], dtype=float).T
    inputs, count = Inputs(names, low, high), len(constraint.cuts)
    quantities = tuple(Quantity(f"rule {n + 1}", 1, 0.0, "verdict") for n in range(count))
    endless = np.full(len(names), np.inf)
    piece = Piece(-endless, endless, Planes.none(len(names)), np.zeros(len(names)))
    limits = LearnedLimits(inputs, quantities, (piece,), np.full(count, _RULE_MARGIN))
    return _RulesTeacher(limits, aim, constraint, margin)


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

    def excess(self, points: np.ndarray) -> np.ndarray:
        sides = self.constraint.cuts.sides(self._values(points))
        return sides - self.constraint.cut_limits(self.margin)

    def slopes(self, points: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        cuts = self.constraint.cuts
        slopes, on_hinges = np.hsplit(cuts.normals[quantities], [points.shape[1]])
        bent = on_hinges * cuts.hinges.signs * (cuts.hinges.values(self._values(points)) > 0)
        return (slopes + bent @ np.eye(points.shape[1])[cuts.hinges.at]) * self.limits.inputs.radius

    def failure_rate(self, points: np.ndarray) -> float:
        """The surrogate behind the rules has a say too."""
        accepted = self.constraint.predict(self.limits.inputs.unscaled(points))
        return float(((self.excess(points) > _KEPT).any(axis=1) | ~accepted).mean())

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self.limits.inputs.centre + self.limits.inputs.radius * points
