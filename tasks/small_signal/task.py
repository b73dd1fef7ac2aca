"""The small-signal dispatch task."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orchestrator.contract.findings import Measured
from orchestrator.contract.problem import Constraint, Decider
from orchestrator.data.samplers import scale
from orchestrator.deciding.pieces import simulated_costs
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.methods.classifier.refinement import Refinement
from orchestrator.runtime.asking import Asking, Strategy
from orchestrator.sections import SolveSettings, Study
from orchestrator.surrogates import Network
from orchestrator.task import (
    Features,
    Findings,
    Inputs,
    Lab,
    Problem,
    Quantity,
    Target,
    Task,
    TaskSettings,
    problem_decider,
)

from ..network import load_network
from .defaults import defaults
from .model.limits import NO_CLEARANCE, margin_limits
from .model.losses import LossDecider
from .model.milp import DispatchMilp
from .model.problem import dispatch_problem
from .model.refinement import NetworkRefinement
from .paper.comparison import SAMPLED, compare
from .paper.findings import findings
from .settings import SmallSignalSettings
from .simulator.security import SmallSignalSimulator
from .simulator.system import System


class SmallSignal(Task):
    """Venzke et al.'s study, on any network with one generator at a bus."""

    Settings: ClassVar[type[TaskSettings]] = SmallSignalSettings
    simulator: SmallSignalSimulator
    target = Target("secure")
    defaults = staticmethod(defaults)

    def __init__(self, settings: SmallSignalSettings) -> None:
        self.settings = settings
        self.system = System(load_network(settings.network), settings)
        self.simulator = SmallSignalSimulator(self.system, settings.min_damping, settings.outputs)
        self.ranges = Inputs(self.system.inputs, *self.system.bounds_mw)
        self.instance_columns = self.system.prices
        self.features = Features.identity(self.system.inputs)

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        """Uniform dispatches, then more around the secure ones, which balances the classes."""
        settings, inputs = self.settings.sampling, list(self.system.inputs)
        unit = rng.random((max(1, round(settings.uniform_share * count)), len(inputs)))
        rows = yield pd.DataFrame(scale(unit, *self.system.bounds_mw), columns=inputs)
        secure = rows[inputs][self.target.accepted(rows)].to_numpy()
        if len(secure) and count > len(rows):
            moved = rng.normal(rng.choice(secure, count - len(rows)), settings.spread_mw)
            around = yield pd.DataFrame(moved.clip(*self.system.bounds_mw), columns=inputs)
            rows = pd.concat([rows, around], ignore_index=True)
        return rows.assign(**{SAMPLED: 1.0})

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        prices, columns = self.settings.prices, list(self.system.prices)
        draws = rng.uniform(prices.low, prices.high, (count, len(columns)))
        return pd.DataFrame(draws, columns=columns)

    @property
    def instance_ranges(self) -> dict[str, tuple[float, float]]:
        prices = self.settings.prices
        return dict.fromkeys(self.system.prices, (prices.low, prices.high))

    def problem(self) -> Problem:
        return dispatch_problem(self.system)

    def limits(self, columns: Sequence[str]) -> list[Quantity]:
        return margin_limits(self.simulator, self.settings.clearance)

    def rejected(self, labels: pd.DataFrame) -> np.ndarray:
        """Where no margin explains why a dispatch is not secure."""
        limits = margin_limits(self.simulator, NO_CLEARANCE)
        broken = [limit.excess(labels[limit.column].to_numpy(float)) > 0 for limit in limits]
        return ~self.target.accepted(labels) & ~np.any(broken, axis=0)

    def decider(
        self, constraint: Constraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        if not isinstance(constraint, LearnedConstraint):
            return problem_decider(self.problem(), constraint, margin, solve)
        return self.network_decider(constraint, margin, solve)

    def network_decider(
        self, constraint: LearnedConstraint, margin: float, solve: SolveSettings
    ) -> LossDecider:
        milp = DispatchMilp(self.system, constraint, margin, solve, self.settings.narrowing)
        return LossDecider(milp, self.settings.losses)

    def as_simulated(self, checked: pd.DataFrame) -> pd.DataFrame:
        if "predicted_slack_mw" not in checked:
            return checked
        return checked.assign(cost=simulated_costs(self.problem(), checked))

    def refinement(self, study: Study, trained: Trained, name: str) -> Strategy[Any]:
        if study.refine.cuts or not isinstance(trained.constraint.surrogate, Network):
            return Refinement(self, study, trained, name)
        return NetworkRefinement(self, study, trained, name)

    def findings(self, lab: Lab, trained: Trained | Measured | None, margin: float) -> Findings:
        if trained is None or not self.settings.comparison.instances:
            return Findings()
        return findings(compare(lab, self, trained, margin), trained, margin)
