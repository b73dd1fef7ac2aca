"""Refinement: refit the model on the outages of its own schedules.

The optimiser settles where the model underestimates. Each round adds the outages of the last
schedules to the training rows, refits, and schedules again. Refits do not improve steadily, so the
model that is kept is the one whose schedules were cheapest by simulated shedding.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from orchestrator.data.features import answered
from orchestrator.data.seeds import derive_rng
from orchestrator.learning.training import WEIGHT, Trained
from orchestrator.runtime.asking import Asking, Workers
from orchestrator.sections import Study
from orchestrator.task import Step

from ..settings import LoadSheddingSettings
from ..simulator.system import Fleet
from .days import nearby_days
from .problem import Method
from .scheduling import Scheduler, label_outages

_UNDERESTIMATE = 0.01  # of the demand; a smaller error is no missed block


@dataclass(frozen=True)
class Attempt:
    """A model, and its schedules' simulated total cost and labelled outages."""

    trained: Trained
    total: float
    outages: pd.DataFrame


@dataclass(frozen=True)
class RefitState:
    trained: Trained  # the best so far
    best_total: float = 0.0
    first_total: float = 0.0
    latest: Attempt | None = None
    rounds: int = 0


@dataclass(frozen=True)
class Refits:
    name: str
    fleet: Fleet
    settings: LoadSheddingSettings
    days: pd.DataFrame
    study: Study
    first: Trained
    price_per_mw: float

    def start(self) -> RefitState:
        return RefitState(self.first)

    def iterate(self, state: RefitState, workers: Workers) -> Asking[Step[RefitState]]:
        latest, best_total, first_total = state.latest, state.best_total, state.first_total
        if latest is None:
            latest = yield from self._attempt(state.trained, workers)
            best_total = first_total = latest.total
        (refitted,) = workers.map(Trained.refit, latest.trained, [self._weighted(latest)])
        latest = yield from self._attempt(refitted, workers)
        best = refitted if latest.total < best_total else state.trained
        state = RefitState(
            best, min(latest.total, best_total), first_total, latest, state.rounds + 1
        )
        errors = estimate_errors(refitted, latest.outages)
        metrics = {
            "saving_by_refits_percent": 100 * (first_total - latest.total) / (first_total or 1),
            "schedule_mae_mw": float(np.abs(errors).mean()),
            "schedule_bias_mw": float(errors.mean()),
            "rows": len(refitted.train),
        }
        return Step(state, metrics, done=state.rounds >= self.study.refine.rounds)

    def _attempt(self, trained: Trained, workers: Workers) -> Asking[Attempt]:
        settings = self.settings.model_copy(update={"solver": "decomposition"})
        method = Method(trained.constraint.surrogate, self.price_per_mw)
        scheduler = Scheduler(self.fleet, settings, method, self.study.solve)
        schedule = pd.concat(workers.map(Scheduler.decide, scheduler, self.drawn_days()))
        labels = yield from label_outages(self.fleet, schedule)
        total = schedule["cost"].sum() + self.price_per_mw * labels["shed_mw"].sum()
        return Attempt(trained, float(total), labels[answered(labels)].reset_index(drop=True))

    def _weighted(self, attempt: Attempt) -> pd.DataFrame:
        rows, refit = attempt.outages, self.settings.refit
        missed = estimate_errors(attempt.trained, rows) < -_UNDERESTIMATE * rows["demand_mw"]
        return rows.assign(**{WEIGHT: np.where(missed, refit.underestimate_weight, refit.weight)})

    def drawn_days(self) -> list[pd.DataFrame]:
        """The same in every round, so that totals compare."""
        rng, count = derive_rng(self.study.seed, "refit days"), self.study.refine.instances
        return nearby_days(self.fleet, self.days, self.settings.refit.spread, count, rng)


def estimate_errors(trained: Trained, outages: pd.DataFrame) -> np.ndarray:
    """The estimate as a schedule counts it, never negative, less the simulated shedding."""
    return np.maximum(trained.constraint.predict(outages), 0) - outages["shed_mw"].to_numpy()
