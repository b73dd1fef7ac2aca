"""The N-1 dispatch task."""

from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Decider
from orchestrator.errors import InputError
from orchestrator.learning.constraint import Cuts, LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.methods.classifier.refinement import Refinement
from orchestrator.methods.classifier.separation import Separation
from orchestrator.runtime.asking import Asking, Strategy
from orchestrator.sections import SolveSettings, Study
from orchestrator.task import (
    Features,
    Findings,
    Lab,
    Problem,
    Quantity,
    Target,
    Task,
    TaskSettings,
    problem_decider,
)

from ...network import Network, cost_lines, load_network, store_network, stored_network
from ...network.model import case_name
from ..model import ExactDispatch, blame, economic_dispatch, require_a_secure_dispatch
from ..paper import compare_formulations
from ..settings import N1Settings
from ..simulator import N1Simulator, broken_rules, build_system, hinges, rule_along
from .defaults import defaults
from .sampling import draw_loads, training_rows

_MOST_FACTORS = 20_000  # of intact limits that are written out
_CHECKED_LOADS = 100  # load draws, of which one must have a secure dispatch


class N1Dispatch(Task):
    """Cremer, Konstantelos, Tindemans and Strbac's study, on any network."""

    Settings: ClassVar[type[TaskSettings]] = N1Settings
    simulator: N1Simulator
    target = Target("secure")
    defaults = staticmethod(defaults)

    def __init__(self, settings: N1Settings, network: Network | None = None) -> None:
        self.settings = settings
        network = network or load_network(settings.network, settings.freeze_devices)
        self.system, self._unmodelled = build_system(network, settings), network.unmodelled
        self.simulator = N1Simulator(self.system, settings.tolerance_mw)
        self.hinges, self.proves_rules = hinges(self.system), settings.rules == "proved"
        self.instance_columns = self.system.loads
        self.strategy_name = "proved rules" if self.proves_rules else ""
        self._checked = False

    @staticmethod
    def store(settings: N1Settings, folder: Path) -> None:
        store_network(settings.network, folder)

    @classmethod
    def restored(cls, settings: N1Settings, folder: Path) -> Self:
        return cls(settings, stored_network(settings.network, folder, settings.freeze_devices))

    @cached_property
    def features(self) -> Features:  # type: ignore[override]
        """Generation, loads, and the intact flow on each branch with a limit or an outage."""
        system = self.system
        if self.proves_rules:  # they leave a tree no use for the flows
            return Features.identity(system.columns)
        flows = np.hstack([system.by_generator, system.by_load.dense()])
        varies = flows.any(axis=1) & ~pd.Index(system.branches).duplicated()
        names = [name.replace("-", "_").replace("/", "_") for name in system.branches]
        return Features(
            system.columns,
            system.columns + tuple(f"flow_{names[at]}_mw" for at in np.flatnonzero(varies)),
            np.vstack([np.eye(len(system.columns)), flows[varies]]),
            np.r_[np.zeros(len(system.columns)), system.offset_mw[varies]],
        )

    def check(self) -> None:
        """Raise InputError, with the outages to exempt, if no load draw has a secure dispatch."""
        for cause in self._unmodelled:
            raise InputError(cause)
        loads = draw_loads(
            self.system, self.settings.loads, _CHECKED_LOADS, np.random.default_rng(0)
        )
        if not self._checked:
            require_a_secure_dispatch(self.simulator, loads, self.settings)
        self._checked = True

    def blame(self, instances: pd.DataFrame) -> str:
        """The outages and branches that leave these instances without a secure dispatch."""
        return blame(self.simulator, instances[list(self.system.loads)].to_numpy(dtype=float))

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        self.check()
        return training_rows(self.simulator, self._costs(), self.settings, count, rng)

    def refinement(self, study: Study, trained: Trained, name: str) -> Strategy[Any]:
        way = Separation if self.proves_rules else Refinement
        return way(self, study, trained, name)

    def broken_rules(self, point: np.ndarray) -> Cuts:
        return broken_rules(self.simulator, point)

    def protected(self, limit: Quantity, point: np.ndarray, slopes: np.ndarray) -> Quantity:
        """The overload that the best redispatch leaves, or an island's imbalance."""
        if (found := rule_along(self.simulator, point, slopes)) is None:
            return limit
        (rule, scale_mw), names = found, self.system.branches
        limited = [names[branch] for branch in rule.branches if branch != rule.lost]
        column = f"overload_mw[{' or '.join(limited)}]" if limited else "imbalance_mw"
        lost = None if rule.lost is None else names[rule.lost]
        return Quantity(column, 1, 0.0, scale=scale_mw, case=case_name(lost))

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        loads = draw_loads(self.system, self.settings.loads, count, rng)
        return pd.DataFrame(loads, columns=list(self.system.loads))

    @property
    def instance_ranges(self) -> dict[str, tuple[float, float]]:
        return self.settings.loads.ranges_mw(self.system.loads, self.system.nominal_mw)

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
        # Of a large grid's intact limits, proved rules bring in the few that ever bind.
        small = len(self.system.branches) * len(self.system.columns) <= _MOST_FACTORS
        intact = small or not self.proves_rules
        return economic_dispatch(self.system, self._costs(), self.settings.loads, intact)

    def _costs(self) -> list[np.ndarray]:
        system, segments = self.system, self.settings.cost_segments
        return cost_lines(system.generators, system.costs, system.min_mw, system.max_mw, segments)
