"""The custom task."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from orchestrator.contract.calls import PERIOD, CallPlan
from orchestrator.contract.findings import Findings, Measured
from orchestrator.contract.lab import Lab
from orchestrator.contract.problem import Constraint, Decider, Problem
from orchestrator.contract.task import Task
from orchestrator.custom.boundedness import require_bounded
from orchestrator.custom.defaults import defaults
from orchestrator.custom.earlier import earlier_rows
from orchestrator.custom.findings import findings
from orchestrator.custom.problem import UserDecider, build_problem, margin_on_decisions
from orchestrator.custom.sampling import Projection, space_filling, training_rows
from orchestrator.custom.settings import CustomSettings
from orchestrator.data.features import Features, answered, elements
from orchestrator.deciding.decider import problem_decider
from orchestrator.deciding.pieces import simulated_costs
from orchestrator.instances.draws import drawn_by, in_ranges, with_normal
from orchestrator.instances.history import History
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Asking
from orchestrator.sections import SolveSettings, TaskSettings
from orchestrator.simulators.acceptance import Acceptance, conditions
from orchestrator.simulators.simulator import UserSimulator
from orchestrator.simulators.user_files import UserFiles, check_syntax
from orchestrator.surrogates.pieces import Inputs, Quantity


class Custom(Task):
    """A user's simulator, and a linear problem over its inputs."""

    Settings: ClassVar[type[TaskSettings]] = CustomSettings
    defaults = staticmethod(defaults)
    simulator_keys = ("simulator", "files")

    def __init__(self, settings: CustomSettings) -> None:
        self.settings = settings
        self.simulator = simulator = UserSimulator(settings.setup)
        self.target = Acceptance(settings.accept)
        self.features = Features.identity(simulator.inputs)
        self.instance_columns = (*[PERIOD] * (settings.periods > 1), *settings.of_role("instance"))
        known = {name: item for name, item in settings.simulated.items() if item.role != "unknown"}
        ends = np.array([(item.low, item.high) for item in known.values()])
        self.ranges = Inputs(tuple(known), *ends.T)
        own = [code.file for code in (settings.model, settings.draw) if code and code.file]
        for path in own:
            check_syntax(path)
        self._files = UserFiles.read([*own, *settings.files] if own else [])
        problem, self.maximises = build_problem(settings, self._files)
        scenarios = tuple(
            ", ".join(f"{name}={value}" for name, value in case.items())
            for case in settings.setup.cases
        )
        inputs = tuple(settings.inputs.values())
        self.call_plan = CallPlan(inputs, settings.periods, scenarios, tuple(problem.outputs))
        self.history = None
        if settings.history:
            self.history = History(settings.history, self.call_plan, settings.held_out)
            self.held_out = self.history.held_out

    def check(self) -> None:
        rng = np.random.default_rng(0)
        require_bounded(self.problem(), lambda count: self.instances(count, rng))

    def problem(self) -> Problem:
        return build_problem(self.settings, self._files)[0]

    def limits(self, columns: Sequence[str]) -> list[Quantity]:
        return [
            Quantity(column, 1 if "<" in condition.comparison else -1, float(condition.value))
            for condition in conditions(self.settings.accept)
            if condition.comparison not in ("==", "!=")
            for column in elements(columns, condition.output)
        ]

    def rejected(self, labels: pd.DataFrame) -> np.ndarray:
        switches = [c for c in conditions(self.settings.accept) if c.comparison in ("==", "!=")]
        return ~np.all([answered(labels), *(switch.holds(labels) for switch in switches)], axis=0)

    def as_simulated(self, checked: pd.DataFrame) -> pd.DataFrame:
        if "cost" not in checked:  # rows that were decided elsewhere
            return checked
        if any(f"predicted_{name}" in checked for name in self.call_plan.cost_outputs):
            checked = checked.assign(cost=simulated_costs(self.problem(), checked))
        return checked.assign(objective=-checked["cost"]) if self.maximises else checked

    def earlier(self) -> pd.DataFrame:
        rows = earlier_rows(self.settings)
        return rows[~self.held_out.contains(rows)].reset_index(drop=True) if self.held_out else rows

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        near = round(count * self.settings.sampling.boundary_share)
        points = space_filling(self.settings, max(2, count - near), rng)
        if self.settings.draw:
            drawn = self.instances(len(points), rng)
            points[list(drawn)] = drawn
        return training_rows(self._projection()(points), near, self.repair, self.target, rng)

    def repair(self, points: pd.DataFrame) -> pd.DataFrame:
        """A mixture keeps linear constraints, but not whole numbers."""
        discrete = any(item.integer for item in self.settings.simulated.values())
        return self._projection()(points) if discrete else points

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """Each row also has an outcome of the unknowns."""
        settings, every = self.settings, self.call_plan.inputs
        if not (settings.instances or settings.unknowns):
            return pd.DataFrame(index=range(1))  # copies of the one instance would prove nothing
        inputs = {item.name: item for item in every if item.is_drawn}
        if self.history:
            rows = self.history.earlier(count, rng)
        elif settings.draw:
            rows = drawn_by(settings.draw, self._files, inputs, count, settings.periods, rng)
        else:
            rows = in_ranges(rng.random((count * settings.periods, len(inputs))), inputs)
        return with_normal(rows, every, rng)

    def unseen(self, count: int, attempt: int, rng: np.random.Generator) -> pd.DataFrame:
        if self.history:
            return with_normal(self.history.unseen(count, rng), self.call_plan.inputs, rng)
        return self.instances(count, rng)

    def outline(self) -> list[str]:
        return self.history.outline() if self.history else []

    def decider(self, constraint: Constraint, margin: float, solve: SolveSettings) -> Decider:
        decider = problem_decider(self.problem(), self.as_decided(constraint), margin, solve)
        return UserDecider(decider, self.settings, self.maximises)

    def as_decided(self, constraint: Constraint) -> Constraint:
        if isinstance(constraint, LearnedConstraint):
            return margin_on_decisions(constraint, self.instance_columns)
        return constraint

    def findings(self, lab: Lab, trained: Trained | Measured | None, margin: float) -> Findings:
        assert trained is not None
        return findings(self, self.settings, self.maximises, lab, trained, margin)

    def _projection(self) -> Projection:
        return Projection(self.problem(), self.settings)
