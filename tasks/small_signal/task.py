"""The small-signal dispatch task."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orchestrator.data.samplers import scale
from orchestrator.settings.sections import Study
from orchestrator.strategies.refinement import Refinement
from orchestrator.surrogates import Network
from orchestrator.task import (
    Asking,
    Features,
    Findings,
    Lab,
    LearnedConstraint,
    SolveSettings,
    Strategy,
    Target,
    TaskSettings,
    Trained,
)

from ..network import load_network
from .model.losses import LossDecider
from .model.milp import DispatchMilp
from .model.refinement import NetworkRefinement
from .paper.comparison import SAMPLED, compare
from .paper.findings import findings
from .settings import SmallSignalSettings
from .simulator.security import SmallSignalSimulator
from .simulator.system import System


class SmallSignal:
    """Venzke et al.'s study, on any network with one generator at a bus."""

    Settings: ClassVar[type[TaskSettings]] = SmallSignalSettings
    target = Target("secure")
    defaults: ClassVar[dict[str, dict[str, Any]]] = {
        "learn": {"model": "pruned_mlp"},
        "refine": {"margin": 1.5, "neighbours": 15},
        # A refit during calibration would start from scratch, and lose the refinement's training.
        "margin": {"low": 2.0, "high": 4.0, "retrain": False},
        "solve": {"gap": 1e-5},
    }

    def __init__(self, settings: SmallSignalSettings) -> None:
        self.settings = settings
        self.system = System(load_network(settings.network), settings)
        self.simulator = SmallSignalSimulator(
            self.system, settings.min_damping, settings.outputs == "verdict"
        )

    @property
    def instance_columns(self) -> tuple[str, ...]:
        return self.system.prices

    @property
    def features(self) -> Features:
        return Features.identity(self.system.inputs)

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

    def decider(
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> LossDecider:
        if constraint is None:
            raise TypeError("a dispatch is decided under a learned constraint, and none was given")
        milp = DispatchMilp(self.system, constraint, margin, solve, self.settings.narrowing)
        return LossDecider(milp, self.settings.losses)

    def refinement(self, study: Study, trained: Trained, name: str) -> Strategy[Any]:
        if study.refine.cuts or not isinstance(trained.constraint.surrogate, Network):
            return Refinement(self, study, trained, name)
        return NetworkRefinement(self, study, trained, name)

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        if trained is None or not self.settings.comparison.instances:
            return Findings()
        return findings(compare(lab, self, trained, margin), trained, margin)
