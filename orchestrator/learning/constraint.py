"""A learned constraint: a surrogate, what it reads, and the oblique rules ahead of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from orchestrator.data.features import Features, Target
from orchestrator.surrogates import Surrogate

# At the learner's largest margin, a cut moves inward by this share of its range.
LARGEST_CUT_SHIFT = 0.1
_FIRST_TIGHTENING = 1 / 256  # of the largest margin; each further step doubles it


@dataclass(frozen=True)
class Hinges:
    """Terms ``max(0, signs · (columns[at] − knees))``.

    >>> Hinges(np.array([1, 1]), np.array([1, -1]), np.array([5, 9])).values(np.array([[0, 7]]))
    array([[2, 2]])
    """

    at: np.ndarray
    signs: np.ndarray
    knees: np.ndarray

    def __len__(self) -> int:
        return len(self.at)

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.maximum(self.signs * (points[:, self.at] - self.knees), 0)


NO_HINGES = Hinges(np.empty(0, dtype=int), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Cuts:
    """Rules ``normals @ columns <= limits``, each scaled to a range of 1 on the training rows.

    They are the first splits of an oblique tree: each rejects one side and passes the other on.
    """

    normals: np.ndarray
    limits: np.ndarray
    hinges: Hinges = NO_HINGES
    """These follow the columns in ``normals``. No weight on them is negative, so a rule stays
    convex and needs no binary, and one with n of them stands for 2ⁿ flat ones."""

    @classmethod
    def none(cls, columns: int, hinges: Hinges = NO_HINGES) -> Self:
        return cls(np.empty((0, columns + len(hinges))), np.empty(0), hinges)

    def __len__(self) -> int:
        return len(self.limits)

    def slack(self, points: np.ndarray) -> np.ndarray:
        """How far each point is inside its nearest rule; negative outside."""
        return np.min(self.limits - self.sides(points), axis=1, initial=np.inf)

    def sides(self, points: np.ndarray) -> np.ndarray:
        """The left-hand side of each rule at each point."""
        terms = np.hstack([points, self.hinges.values(points)]) if len(self.hinges) else points
        return terms @ self.normals.T

    def slopes(self, points: np.ndarray, rules: np.ndarray) -> np.ndarray:
        """Row i is the gradient of the left-hand side of ``rules[i]`` at point i."""
        slopes, on_hinges = np.hsplit(self.normals[rules], [points.shape[1]])
        bent = on_hinges * self.hinges.signs * (self.hinges.values(points) > 0)
        np.add.at(slopes.T, self.hinges.at, bent.T)
        return slopes

    def join(self, other: "Cuts") -> "Cuts":
        """Both have the same hinges."""
        normals = np.vstack([self.normals, other.normals])
        return replace(self, normals=normals, limits=np.append(self.limits, other.limits))


@dataclass(frozen=True)
class LearnedConstraint:
    """Accepts a point that is inside every cut and that the surrogate accepts."""

    features: Features
    target: Target
    surrogate: Surrogate
    low: np.ndarray
    """Of each feature, over the training rows; likewise ``high``."""
    high: np.ndarray
    cuts: Cuts
    max_margin: float
    """The largest margin worth trying, in the surrogate's own unit."""

    @property
    def ranges(self) -> np.ndarray:
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    def predict(self, rows: pd.DataFrame) -> np.ndarray:
        """True where accepted, or the value for a regression."""
        predicted = self.surrogate.predict(self.features.values(rows))
        if self.target.regression:
            return np.asarray(predicted, dtype=float)
        points = rows[list(self.features.columns)].to_numpy(dtype=float)
        return np.asarray(predicted, dtype=bool) & (self.cuts.slack(points) >= 0)

    def cut_limits(self, margin: float) -> np.ndarray:
        """The cuts' right-hand sides at a margin; the constant outweighs a solver's tolerance."""
        return self.cuts.limits - LARGEST_CUT_SHIFT * margin / self.max_margin - 2e-6

    def tighter(self, margin: float) -> float:
        """The next margin to try, after a decision failed at this one."""
        return min(max(2 * margin, _FIRST_TIGHTENING * self.max_margin), self.max_margin)

    def embed(
        self, variables: Mapping[str, Any], margin: float, formulation: str | None = None
    ) -> Any:
        """A Pyomo block that holds only where ``predict`` accepts, with the margin to spare."""
        import pyomo.environ as pyo

        from orchestrator.embedding import embed

        block = pyo.Block(concrete=True)
        block.surrogate = embed(
            self.surrogate,
            self.features.expressions(variables),
            label=True,
            margin=margin,
            formulation=formulation,
            scale=self.ranges,
        )
        terms = [variables[column] for column in self.features.columns]
        if len(hinges := self.cuts.hinges):
            block.hinge = pyo.VarList(domain=pyo.NonNegativeReals)
            block.knees = pyo.ConstraintList()
            for at, sign, knee in zip(hinges.at, hinges.signs, hinges.knees, strict=True):
                terms.append(block.hinge.add())
                block.knees.add(terms[-1] >= float(sign) * (terms[at] - float(knee)))
        block.cuts = pyo.ConstraintList()
        for normal, limit in zip(self.cuts.normals, self.cut_limits(margin), strict=True):
            side = pyo.quicksum(w * term for w, term in zip(normal.tolist(), terms, strict=True))
            block.cuts.add(side <= float(limit))
        return block

    def embed_value(self, variables: Mapping[str, Any], output: Any) -> Any:
        """For a regression, a Pyomo block on which ``output`` is what ``predict`` gives."""
        import pyomo.environ as pyo

        from orchestrator.embedding import embed

        block = pyo.Block(concrete=True)
        block.surrogate = embed(self.surrogate, self.features.expressions(variables))
        block.link = pyo.Constraint(expr=output == block.surrogate.output)
        return block
