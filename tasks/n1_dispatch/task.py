"""The N-1 dispatch task."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from orchestrator.task import (
    Asking,
    Decider,
    Features,
    Findings,
    Lab,
    LearnedConstraint,
    Problem,
    SolveSettings,
    Target,
    TaskSettings,
    Trained,
    problem_decider,
)

from ..network import load_network
from .costs import cost_lines
from .exact import ExactDispatch
from .formulations import compare_formulations
from .sampling import draw_loads, training_rows
from .settings import N1Settings
from .simulator import N1Simulator
from .system import build_system


class N1Dispatch:
    """Cremer, Konstantelos, Tindemans and Strbac's study, on any network."""

    Settings: ClassVar[type[TaskSettings]] = N1Settings
    target = Target("secure")
    # The secure region is a polytope, so traced cuts are exact and tiny margins are enough.
    defaults: ClassVar[dict[str, dict[str, float]]] = {
        "data": {"samples": 20_000},
        "refine": {"rounds": 8, "instances": 1000, "margin": 1e-4, "cuts": 64, "neighbours": 5},
        "margin": {"low": 1e-5, "high": 0.03},
        "solve": {"batch": 250},
    }

    def __init__(self, settings: N1Settings) -> None:
        self.settings = settings
        self.system = build_system(load_network(settings.network), settings)
        self.simulator = N1Simulator(self.system, settings.tolerance_mw)

    @property
    def instance_columns(self) -> tuple[str, ...]:
        return self.system.loads

    @property
    def features(self) -> Features:
        """Generation, loads, and the intact flow on each branch with a limit or an outage."""
        system = self.system
        flows = np.hstack([system.by_generator, system.by_load])
        varies = flows.any(axis=1)
        names = [name.replace("-", "_").replace("/", "_") for name in system.branches]
        return Features(
            system.columns,
            system.columns + tuple(f"flow_{names[at]}_mw" for at in np.flatnonzero(varies)),
            np.vstack([np.eye(len(system.columns)), flows[varies]]),
            np.r_[np.zeros(len(system.columns)), system.offset_mw[varies]],
        )

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        return training_rows(self.simulator, self._costs(), self.settings, count, rng)

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        loads = draw_loads(self.system, self.settings.loads, count, rng)
        return pd.DataFrame(loads, columns=list(self.system.loads))

    def reference(self, instances: pd.DataFrame) -> np.ndarray:
        exact = ExactDispatch(self.simulator, self._costs())
        loads = instances[list(self.system.loads)].to_numpy(dtype=float)
        costs = np.full(len(loads), np.nan)
        for row in np.argsort(loads.sum(axis=1)):  # neighbours need few simplex steps
            if optimum := exact.solve(loads[row]):
                costs[row] = optimum[0]
        return costs

    def decider(
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        return problem_decider(self.problem(), constraint, margin, solve)

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        if trained is None or not self.settings.timed_instances:
            return Findings()
        instances = self.instances(self.settings.timed_instances, lab.rng("timing"))
        return compare_formulations(lab, self, trained.constraint, margin, instances)

    def problem(self) -> Problem:
        """The economic dispatch of the intact grid, with the loads as variables to be fixed."""
        system, costs = self.system, self._costs()
        ends = np.outer([self.settings.loads.low, self.settings.loads.high], system.nominal_mw)
        low, high = np.r_[system.min_mw, ends.min(axis=0)], np.r_[system.max_mw, ends.max(axis=0)]
        bounds = dict(
            zip(system.columns, zip(low.tolist(), high.tolist(), strict=True), strict=True)
        )

        model = pyo.ConcreteModel()
        model.mw = pyo.Var(system.columns, bounds=bounds)
        variables = {column: model.mw[column] for column in system.columns}
        loads = {column: model.mw[column] for column in system.loads}
        outputs = [model.mw[column] for column in system.generators]
        model.balance = pyo.Constraint(expr=sum(outputs) == sum(loads.values()) + system.shunt_mw)

        matrix = np.hstack([system.by_generator, system.by_load])
        flows = Features(system.columns, system.branches, matrix, system.offset_mw)
        model.intact = pyo.ConstraintList()
        for flow, row, limit in zip(
            flows.expressions(variables), matrix, system.limit_mw.tolist(), strict=True
        ):
            if np.isfinite(limit) and row.any():
                model.intact.add((-limit, flow, limit))

        model.curved_cost, model.pieces = pyo.VarList(), pyo.ConstraintList()
        terms = []
        for output, lines in zip(outputs, costs, strict=True):
            pieces = [slope * output + intercept for slope, intercept in lines.tolist()]
            terms.append(pieces[0] if len(pieces) == 1 else model.curved_cost.add())
            if len(pieces) > 1:
                for piece in pieces:
                    model.pieces.add(terms[-1] >= piece)
        model.cost = pyo.Objective(expr=sum(terms))
        return Problem(model=model, variables=variables, given=loads)

    def _costs(self) -> list[np.ndarray]:
        return cost_lines(self.system, self.settings.cost_segments)
