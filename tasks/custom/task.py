"""The custom task."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from orchestrator.data.features import elements
from orchestrator.data.periods import PERIOD, folded
from orchestrator.data.scenarios import SCENARIO, under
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
from .checking import checked
from .defaults import defaults
from .earlier import earlier_rows
from .findings import findings
from .history import History
from .problem import UserDecider, build_problem, margin_on_decisions
from .sampling import Projection, in_ranges, space_filling, training_rows
from .settings import CustomSettings, require_whole
from .simulator import UserSimulator
from .user_code import call_user
from .user_files import UserFiles, check_syntax

_RESAMPLED = 0.9  # with fewer distinct instances than this share, a draw repeats a table's rows


class Custom:
    """A user's simulator, and a linear problem over its inputs."""

    Settings: ClassVar[type[TaskSettings]] = CustomSettings
    defaults = staticmethod(defaults)

    def __init__(self, settings: CustomSettings) -> None:
        self.settings = settings
        self.simulator = UserSimulator(settings)
        self.target = Acceptance(settings.accept)
        self.features = Features.identity(self.simulator.inputs)
        self.periods = settings.periods
        self.instance_columns = (*[PERIOD] * (self.periods > 1), *settings.instances)
        self.scenarios = tuple(
            ", ".join(f"{name}={value}" for name, value in case.items()) for case in settings.cases
        )
        self.history = History(settings) if settings.history else None
        own = [code.file for code in (settings.model, settings.draw) if code and code.file]
        for path in own:
            check_syntax(path)
        self._files = UserFiles.read([*own, *settings.files] if own else [])
        self.discrete = any(item.integer for item in settings.simulated.values())
        problem, self.maximises = build_problem(settings, self._files)
        self.cost_outputs = tuple(dict.fromkeys(name.partition("@")[0] for name in problem.outputs))
        ends = np.array([(item.low, item.high) for item in settings.simulated.values()])
        self.ranges = Inputs(tuple(settings.simulated), *ends.T)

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
        # A checked decision has a set of columns for each scenario, and a label just its own.
        parts = [labels] if SCENARIO in labels else [under(labels, s) for s in self.scenarios]
        held = [condition.holds(part) for condition in switches for part in parts]
        return ~np.all([answered(labels), *held], axis=0)

    def earlier(self) -> pd.DataFrame:
        return earlier_rows(self.settings)

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        found = yield from checked(self, decisions)
        if "cost" not in decisions:  # rows that were decided elsewhere
            return found
        if self.cost_outputs and any(name.startswith("predicted_") for name in decisions):
            found["cost"] = simulated_costs(self.problem(), found)
        return found.assign(objective=-found["cost"]) if self.maximises else found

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
        if self.history:
            return self.history.earlier(count, rng)
        rows = count * self.periods
        if draw is None:
            drawn = in_ranges(rng.random((rows, len(ranges))), ranges)
            return folded(drawn, list(ranges), self.periods)
        source, drawn = f"the table of {draw}", call_user(draw, self._files, count, rng)
        drawn = pd.DataFrame(drawn) if isinstance(drawn, dict) else drawn
        drawn = conform(drawn, list(ranges), source)
        if len(drawn) != rows:
            raise InputError(f"{source} has {len(drawn):,} rows, and {rows:,} were asked for")
        for name, item in ranges.items():
            values = drawn[name]
            for value in values[~values.between(item.low, item.high)]:
                raise InputError(f"{source} has {name} = {value:g}, outside its range")
        require_whole(drawn, ranges)
        return folded(drawn, list(ranges), self.periods)

    def unseen(self, count: int, attempt: int, rng: np.random.Generator) -> pd.DataFrame:
        """The instances of a certification. Copies of a measured row are no further evidence."""
        if self.history:
            return self.history.unseen(count, attempt)
        drawn = self.instances(count, rng)
        ranges = self.settings.instances.values()
        measured = any(not item.integer and item.low < item.high for item in ranges)
        distinct = drawn.drop_duplicates(ignore_index=True)
        return distinct if measured and len(distinct) < _RESAMPLED * count else drawn

    def decider(
        self, constraint: Constraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        decider = problem_decider(self.problem(), self.as_decided(constraint), margin, solve)
        return UserDecider(decider, self.settings, self.maximises)

    def as_decided(self, constraint: Constraint | None) -> Constraint | None:
        """The constraint as decisions keep it, here and in any model that embeds it."""
        if isinstance(constraint, LearnedConstraint):
            return margin_on_decisions(constraint, self.instance_columns)
        return constraint

    def findings(self, lab: Lab, trained: Trained | Measured | None, margin: float) -> Findings:
        assert trained is not None
        return findings(self, lab, trained, margin)

    def _projection(self) -> Projection:
        return Projection(self.problem(), self.settings)
