"""The dispatch MILP of one round.

After Venzke et al. With L the intact grid's losses and P° the last solution:

    minimise  c₁ slack + Σ cᵢ Pᵢ
    slack + Σ Pᵢ = load + L(P°) + ∇L(P°)·(P − P°)
    each generator is within its range, and the learned constraint accepts P

The paper's rounds alternate for ever between two corners when the optimum lies on the edge between
them. Losses are close to convex, so earlier tangents stay valid: here the cost is the largest that
any tangent gives, which ends the alternation.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.sections import SolveSettings
from orchestrator.solver import Status, solve
from orchestrator.surrogates import Network

from ..simulator.system import System
from .narrowing import Narrowed, narrow
from .networks import compact

_HALVINGS, _GUESS_HALVINGS = 16, 5


@dataclass(frozen=True)
class DispatchMilp:
    """``tangents`` are affine functions of P, the latest last: a constant, then the gradient."""

    system: System
    constraint: LearnedConstraint
    margin: float
    settings: SolveSettings
    narrowing: bool

    def guess(self, prices: np.ndarray, tangents: np.ndarray) -> np.ndarray | None:
        """A point near the solution, if there is a quick way to one."""
        return self._narrowed(prices, tangents, _GUESS_HALVINGS).cheapest

    def solve(
        self, prices: np.ndarray, tangents: np.ndarray
    ) -> tuple[str, np.ndarray | None, float]:
        """The status, the dispatch, and the losses that the MILP assumed for it."""
        bounds = self._narrowed(prices, tangents, _HALVINGS).bounds
        if bounds is None:
            return Status.INFEASIBLE.value, None, np.nan
        inputs, costs = self.system.inputs, self._costs(prices, tangents)

        m = pyo.ConcreteModel()
        m.mw = pyo.Var(inputs, bounds=dict(zip(inputs, map(tuple, bounds.T.tolist()), strict=True)))
        m.cost = pyo.Var()
        m.rows = pyo.ConstraintList()
        for functions, limit in ((costs, m.cost), (self._slack_limits(tangents), 0)):
            for constant, *weights in functions.tolist():
                terms = zip(weights, m.mw.values(), strict=True)
                m.rows.add(constant + sum(weight * mw for weight, mw in terms) <= limit)
        m.secure = self.constraint.embed(m.mw, self.margin, self.settings.formulation)
        m.objective = pyo.Objective(expr=m.cost)

        result = solve(m, self.settings.time_limit_s, self.settings.gap)
        if not result.solved:
            return result.status.value, None, np.nan
        point = np.array([1.0, *(mw.value for mw in m.mw.values())])
        assumed_mw = tangents[-1 - (costs @ point)[::-1].argmax()] @ point
        return result.status.value, point[1:], float(assumed_mw)

    def _slack(self, tangents: np.ndarray) -> np.ndarray:
        return tangents + np.r_[self.system.load_mw, -np.ones(len(self.system.inputs))]

    def _costs(self, prices: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        """Where the slack is paid to run, old tangents would not bound the cost from below."""
        used = tangents if prices[0] > 0 else tangents[-1:]
        return prices[0] * self._slack(used) + np.r_[0, prices[1:]]

    def _slack_limits(self, tangents: np.ndarray) -> np.ndarray:
        """Affine functions that must not be positive."""
        rows = np.outer([-1, 1], self._slack(tangents[-1]))
        rows[:, 0] += [1, -1] * self.system.mw[:, 0]
        return rows[np.isfinite(rows[:, 0])]

    def _narrowed(self, prices: np.ndarray, tangents: np.ndarray, halvings: int) -> Narrowed:
        constraint, bounds = self.constraint, self.system.bounds_mw
        if not self.narrowing or not isinstance(constraint.surrogate, Network):
            return Narrowed(bounds, None)
        cuts = np.column_stack([-constraint.cut_limits(self.margin), constraint.cuts.normals])
        rows, costs = np.vstack([self._slack_limits(tangents), cuts]), self._costs(prices, tangents)
        return narrow(compact(constraint.surrogate), self.margin, bounds, costs, rows, halvings)
