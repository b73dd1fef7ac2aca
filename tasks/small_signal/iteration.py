"""The loss iteration as a strategy: one MILP round for every open instance in each iteration."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verify
from orchestrator.task import Asking, Step, Workers

from .losses import DIVERGED, OPEN, SETTLED, UNSETTLED, UNSOLVED, Iterate, LossDecider


@dataclass(frozen=True)
class Rounds:
    iterates: tuple[Iterate, ...] = ()
    cpu_s: float = 0.0
    decisions: pd.DataFrame | None = None
    """With the simulator's verdict, which is asked only once no instance is open."""


@dataclass(frozen=True)
class LossIteration:
    """Gives the decisions of ``decider.decide``, with a checkpoint and metrics for each round."""

    name: str
    task: Any
    decider: LossDecider
    instances: pd.DataFrame

    def start(self) -> Rounds:
        return Rounds()

    def iterate(self, state: Rounds, workers: Workers) -> Asking[Step[Rounds]]:
        size, cpu_s = self.decider.milp.settings.batch, state.cpu_s
        iterates = list(state.iterates)
        if not iterates:
            tables = [self.instances[i : i + size] for i in range(0, len(self.instances), size)]
            for begun, seconds in workers.map(_begin, self.decider, tables):
                iterates, cpu_s = iterates + begun, cpu_s + seconds
        places = [place for place, iterate in enumerate(iterates) if iterate.losses == OPEN]
        groups = [places[i : i + size] for i in range(0, len(places), size)]
        batches = [[iterates[place] for place in group] for group in groups]
        results = workers.map(_advance, self.decider, batches)
        for group, (advanced, seconds) in zip(groups, results, strict=True):
            cpu_s += seconds
            for place, iterate in zip(group, advanced, strict=True):
                iterates[place] = iterate

        outcomes = [iterate.losses for iterate in iterates]
        names = (OPEN, SETTLED, UNSETTLED, DIVERGED, UNSOLVED)
        metrics: dict[str, float] = {name: outcomes.count(name) for name in names}
        metrics["largest_mismatch_mw"] = np.nanmax([0, *(it.mismatch_mw for it in iterates)])
        state = Rounds(tuple(iterates), cpu_s)
        if OPEN in outcomes:
            return Step(state, metrics, done=False)
        checked = yield from verify(self.task, self.decider.table(iterates))
        metrics["secure_share"] = checked["verified"].mean()
        return Step(replace(state, decisions=checked), metrics, done=True)


def _begin(decider: LossDecider, instances: pd.DataFrame) -> tuple[list[Iterate], float]:
    start = time.process_time()
    return decider.begin(instances), time.process_time() - start


def _advance(decider: LossDecider, iterates: list[Iterate]) -> tuple[list[Iterate], float]:
    start = time.process_time()
    return decider.advance(iterates), time.process_time() - start
