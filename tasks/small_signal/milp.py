"""The dispatch MILP of one round.

After Venzke et al. With L the intact grid's losses and P° the last solution:

    minimise  c₁ (slack + excess) + Σ cᵢ Pᵢ
    slack + Σ Pᵢ = load + T°(P),    T°(P) = L(P°) + ∇L(P°)·(P − P°)
    excess ≥ 0,  excess ≥ T(P) − T°(P) for each earlier tangent T
    the learned constraint accepts P

The paper has no excess, and its rounds then alternate for ever between two corners when the optimum
lies on the edge between them. Losses are close to convex, so old tangents stay valid and end that.
"""

import numpy as np
import pyomo.environ as pyo

from orchestrator.solver import Solver
from orchestrator.task import LearnedConstraint, SolveSettings

from .system import System


class DispatchMilp:
    """Built once; the prices and the tangents are parameters."""

    def __init__(
        self,
        system: System,
        constraint: LearnedConstraint,
        margin: float,
        solve: SolveSettings,
        most_rounds: int,
    ) -> None:
        self._settings = solve
        bounds = [
            tuple(b if np.isfinite(b) else None for b in ends) for ends in system.mw.T.tolist()
        ]
        units, rounds = range(len(bounds)), range(most_rounds)
        m = self._model = pyo.ConcreteModel()
        m.mw = pyo.Var(units, bounds=lambda _, unit: bounds[unit])
        m.excess_mw = pyo.Var(bounds=(0, None))
        m.price = pyo.Param(units, initialize=0.0, mutable=True)
        m.excess_price = pyo.Param(initialize=0.0, mutable=True)
        m.tangent = pyo.Param(rounds, units, initialize=0.0, mutable=True)
        latest, *earlier = (
            m.tangent[k, 0] + sum(m.tangent[k, unit] * m.mw[unit] for unit in units[1:])
            for k in rounds
        )
        m.balance = pyo.Constraint(expr=sum(m.mw.values()) == system.load_mw + latest)
        m.memory = pyo.ConstraintList()
        for tangent in earlier:
            m.memory.add(m.excess_mw >= tangent - latest)
        dispatch = {name: m.mw[unit] for unit, name in enumerate(system.inputs, start=1)}
        m.secure = constraint.embed(dispatch, margin, solve.formulation)
        m.cost = pyo.Objective(expr=pyo.sum_product(m.price, m.mw) + m.excess_price * m.excess_mw)
        self._solver = Solver(m)

    def solve(
        self, prices: np.ndarray, tangents: np.ndarray
    ) -> tuple[str, np.ndarray | None, float]:
        """The status, the dispatch, and the losses that the MILP assumed for it."""
        m = self._model
        m.price.store_values(dict(enumerate(prices.tolist())))
        m.excess_price = max(float(prices[0]), 0.0)
        for (k, unit), entry in m.tangent.items():
            entry.set_value(float(tangents[-1 - k if k < len(tangents) else -1, unit]))
        result = self._solver.solve(self._settings.time_limit_s, self._settings.gap)
        if not result.solved:
            return str(result.status), None, np.nan
        dispatch = np.array([variable.value for variable in m.mw.values()][1:])
        assumed = tangents[:, 0] + tangents[:, 1:] @ dispatch
        return str(result.status), dispatch, float(assumed.max() if prices[0] > 0 else assumed[-1])
