"""The custom task."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orchestrator.config import Study
from orchestrator.data.tables import conform
from orchestrator.task import (
    Asking,
    Decider,
    Features,
    Findings,
    InputError,
    Lab,
    LearnedConstraint,
    SolveSettings,
    Strategy,
    TaskSettings,
    Trained,
    problem_decider,
)

from .acceptance import Acceptance
from .findings import findings
from .problem import UserDecider, build_problem
from .refinement import margin_on_decisions, refinement
from .sampling import Projection, in_ranges, space_filling, training_rows
from .settings import CustomSettings, require_whole
from .simulator import UserSimulator
from .user_code import call_user
from .user_files import UserFiles, check_syntax


class Custom:
    """A user's simulator, and a linear problem over its inputs."""

    Settings: ClassVar[type[TaskSettings]] = CustomSettings
    defaults: ClassVar[dict[str, dict[str, float]]] = {
        "data": {"samples": 600},
        "learn": {"trials": 0},
        "refine": {"rounds": 5, "instances": 100, "margin": 0.001, "cuts": 3, "neighbours": 2},
        "margin": {"trials": 8, "cost_tolerance_percent": 0.25, "retrain": False},
        "certify": {"attempts": 3},
        "solve": {"batch": 100},
    }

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
        self._discrete = any(item.integer for item in settings.simulated.values())
        _, self.maximises = build_problem(settings, self._files)

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        near = round(count * self.settings.sampling.boundary_share)
        points = space_filling(self.settings, max(2, count - near), rng)
        if self.settings.draw:
            drawn = self.instances(len(points), rng)
            points[list(drawn)] = drawn
        return training_rows(self._projection()(points), near, self.repair, self.target, rng)

    def repair(self, points: pd.DataFrame) -> pd.DataFrame:
        """A mixture keeps linear constraints, but not whole numbers."""
        return self._projection()(points) if self._discrete else points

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
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        problem, _ = build_problem(self.settings, self._files)
        constraint = constraint and margin_on_decisions(constraint, self.instance_columns)
        decider = problem_decider(problem, constraint, margin, solve)
        return UserDecider(decider, self.settings, self.maximises)

    def refinement(self, study: Study, trained: Trained, name: str) -> Strategy[Any]:
        return refinement(self, study, trained, name, self._discrete)

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        assert trained is not None
        return findings(self, lab, trained, margin)

    def _projection(self) -> Projection:
        return Projection(build_problem(self.settings, self._files)[0], self.settings)
