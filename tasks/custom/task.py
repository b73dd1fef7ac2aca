"""The custom task."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import simulated
from orchestrator.data.features import elements
from orchestrator.data.tables import conform
from orchestrator.deciding.pieces import simulated_costs
from orchestrator.task import (
    Asking,
    Constraint,
    Decider,
    Features,
    Findings,
    InputError,
    Inputs,
    Lab,
    LearnedConstraint,
    Measured,
    Problem,
    Quantity,
    SolveSettings,
    TaskSettings,
    Trained,
    answered,
    problem_decider,
)

from .acceptance import Acceptance, conditions
from .defaults import defaults
from .earlier import earlier_rows
from .findings import findings
from .problem import UserDecider, build_problem, margin_on_decisions
from .sampling import Projection, in_ranges, space_filling, training_rows
from .settings import CustomSettings, require_whole
from .simulator import UserSimulator
from .user_code import call_user
from .user_files import UserFiles, check_syntax


class Custom:
    """A user's simulator, and a linear problem over its inputs."""

    Settings: ClassVar[type[TaskSettings]] = CustomSettings
    defaults = staticmethod(defaults)

    def __init__(self, settings: CustomSettings) -> None:
        self.settings = settings
        self.simulator = UserSimulator(settings)
        self.target = Acceptance(settings.accept)
        self.features = Features.identity(self.simulator.inputs)
        self.instance_columns = tuple(settings.instances)
        own = [code.file for code in (settings.model, settings.draw) if code and code.file]
        for path in own:
            check_syntax(path)
        self._files = UserFiles.read([*own, *settings.files] if own else [])
        self.discrete = any(item.integer for item in settings.simulated.values())
        problem, self.maximises = build_problem(settings, self._files)
        self._cost_outputs = tuple(problem.outputs)
        ends = np.array([(item.low, item.high) for item in settings.simulated.values()])
        self.ranges = Inputs(self.simulator.inputs, *ends.T)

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
        return ~np.all([answered(labels), *(c.holds(labels) for c in switches)], axis=0)

    def earlier(self) -> pd.DataFrame:
        return earlier_rows(self.settings)

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        checked = yield from simulated(self, decisions)
        if self._cost_outputs:
            checked["cost"] = simulated_costs(self.problem(), checked)
        return checked.assign(objective=-checked["cost"]) if self.maximises else checked

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        near = round(count * self.settings.sampling.boundary_share)
        points = space_filling(self.settings, max(2, count - near), rng)
        if self.settings.draw:
            drawn = self.instances(len(points), rng)
            points[list(drawn)] = drawn
        return training_rows(self._projection()(points), near, self.repair, self.target, rng)

    def repair(self, points: pd.DataFrame) -> pd.DataFrame:
        """A mixture keeps linear constraints, but not whole numbers."""
        return self._projection()(points) if self.discrete else points

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        ranges, draw = self.settings.instances, self.settings.draw
        if not ranges:
            return pd.DataFrame(index=range(1))  # copies of the one instance would prove nothing
        if draw is None:
            return in_ranges(rng.random((count, len(ranges))), ranges)
        source, drawn = f"the table of {draw}", call_user(draw, self._files, count, rng)
        drawn = pd.DataFrame(drawn) if isinstance(drawn, dict) else drawn
        drawn = conform(drawn, self.instance_columns, source)[list(ranges)]
        if len(drawn) != count:
            raise InputError(f"{source} has {len(drawn):,} rows, and {count:,} were asked for")
        for name, item in ranges.items():
            values = drawn[name]
            for value in values[~values.between(item.low, item.high)]:
                raise InputError(f"{source} has {name} = {value:g}, outside its range")
        require_whole(drawn, ranges)
        return drawn.reset_index(drop=True)

    def decider(
        self, constraint: Constraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        if isinstance(constraint, LearnedConstraint):
            constraint = margin_on_decisions(constraint, self.instance_columns)
        decider = problem_decider(self.problem(), constraint, margin, solve)
        return UserDecider(decider, self.settings, self.maximises)

    def findings(self, lab: Lab, trained: Trained | Measured | None, margin: float) -> Findings:
        assert trained is not None
        return findings(self, lab, trained, margin)

    def _projection(self) -> Projection:
        return Projection(self.problem(), self.settings)
