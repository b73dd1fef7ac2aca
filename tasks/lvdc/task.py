"""The LVDC design task."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from orchestrator.contract.problem import Decider
from orchestrator.data.samplers import latin_hypercube, scale
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Asking
from orchestrator.sections import SolveSettings
from orchestrator.surrogates import Network, Trees
from orchestrator.task import Features, Findings, InputError, Lab, Target, Task, TaskSettings

from .model.designs import Designs
from .model.nearest import NearestDesign
from .paper.findings import findings
from .settings import LOADS, LvdcSettings

_NETWORKS = {"members": 4, "epochs": 30, "batch_size": 512, "learning_rate": 0.006}


class Lvdc(Task):
    """Gutina, Bärmann, Roeder, Schellenberger and Liers's study, checked on the simulator.

    An instance is a design to start from, and its decision is the nearest accepted design.
    """

    Settings: ClassVar[type[TaskSettings]] = LvdcSettings

    @staticmethod
    def defaults(study: Any) -> dict[str, dict[str, Any]]:
        """Networks learn the surplus, unless the study names another model or sizes a forest."""
        given, learn = study.learn, {"model": "forest", "false_accept_weight": 3.0}
        named = given.model if "model" in given.model_fields_set else "surplus_mlp"
        sized = {"n_estimators", "max_depth", "min_samples_leaf"} & set(given.params)
        if study.task.learn_surplus and named == "surplus_mlp" and not sized:
            learn |= {"model": named, "params": _NETWORKS}
        return {"learn": learn, "margin": {"retrain": False}}

    def __init__(self, settings: LvdcSettings) -> None:
        self.settings, self.designs = settings, Designs(settings)
        self.simulator = self.designs.simulator
        self.target = Target(self.simulator.learned)
        self.instance_columns = tuple(self.designs.names)
        self.features = Features.identity(self.designs.names)

    def sample(self, count: int, rng: np.random.Generator) -> Asking[pd.DataFrame]:
        unit = latin_hypercube(count, len(self.instance_columns) + len(LOADS), rng)
        shares, settings = unit[:, : -len(LOADS)], self.settings
        values = self._scaled(shares)
        if settings.log_share:
            logs = rng.random(shares.shape) < settings.log_share
            values[logs] = scale(shares, *self.designs.bounds, log=True)[logs]
        points = self.designs.points(values)
        if settings.training_loads == "ends":
            ends = np.outer([settings.max_load_w, 0], np.ones(len(LOADS)))
            return (yield from self.designs.worst(points, ends))
        if settings.training_loads == "sampled":
            points[list(LOADS)] = unit[:, -len(LOADS) :] * settings.max_load_w
        return (yield points)

    def instances(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        unit = rng.random((count, len(self.instance_columns)))
        return pd.DataFrame(self._scaled(unit), columns=self.designs.names)

    @property
    def instance_ranges(self) -> dict[str, tuple[float, float]]:
        return dict(self.settings.varied)

    def decider(
        self, constraint: LearnedConstraint | None, margin: float, solve: SolveSettings
    ) -> Decider:
        if constraint is None or not isinstance(constraint.surrogate, Trees | Network):
            raise InputError("learn.model: an LVDC study needs trees or a network")
        return NearestDesign(self.designs, constraint, margin, solve, self.settings.norm)

    def verify(self, decisions: pd.DataFrame) -> Asking[pd.DataFrame]:
        return self.designs.verify(decisions)

    def findings(self, lab: Lab, trained: Trained | None, margin: float) -> Findings:
        return Findings() if trained is None else findings(lab, self.designs, trained, margin)

    def _scaled(self, unit: np.ndarray) -> np.ndarray:
        return scale(unit, *self.designs.bounds, log=self.settings.sampling == "log")
