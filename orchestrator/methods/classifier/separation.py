"""Refinement for a convex region, whose simulator proves each rejection with a convex rule.

This is Benders' method, with rules that all instances share: decide, check, add the rule that a
failed decision breaks, and decide again. No rule rejects an acceptable point, so a decision that
passes is optimal, but for the margin.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import Tally, verify
from orchestrator.contract.problem import decided
from orchestrator.contract.task import Task
from orchestrator.data.features import answered
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.batches import decide
from orchestrator.learning.constraint import Cuts
from orchestrator.learning.training import Trained
from orchestrator.runtime.asking import Asking, Step, Workers
from orchestrator.sections import Study

_PASSES = 40  # over one round's instances
_OPENING = (16, 64, 250)  # instances of the first rounds
_SETTLED = 0.1  # of the target, below which a round's rejected decisions end the refinement


@dataclass(frozen=True)
class Separated:
    trained: Trained
    rounds: int = 0


@dataclass(frozen=True)
class Separation:
    task: Task
    study: Study
    trained: Trained
    name: str

    def start(self) -> Separated:
        return Separated(self.trained)

    def iterate(self, state: Separated, workers: Workers) -> Asking[Step[Separated]]:
        study, trained, rounds = self.study, state.trained, state.rounds + 1
        if not state.rounds:  # the surrogate is left only with what no rule explains
            rejected = trained.train[~self.task.target.accepted(trained.train)]
            trained = trained.refit(cuts=self._explained(trained, rejected, workers, np.inf))
        rng = derive_rng(study.seed, self.name, state.rounds)
        # A few instances reveal the common rules, and a whole round is for the rare ones.
        count, last = study.refine.instances, rounds >= study.refine.rounds
        opening = rounds <= len(_OPENING) and _OPENING[state.rounds] < count and not last
        instances = self.task.instances(_OPENING[state.rounds] if opening else count, rng)
        tallies = []
        most = len(trained.constraint.cuts) + study.refine.cuts
        for _ in range(_PASSES):
            constraint, margin = trained.constraint, study.refine.margin
            made = decide(workers, self.task, constraint, margin, study.solve, instances)
            checked = yield from verify(self.task, made)
            tallies.append(Tally.of(checked))
            failed = decided(checked) & answered(checked) & ~checked["verified"].to_numpy(bool)
            cuts = self._explained(trained, checked[failed], workers, most)
            trained = replace(trained, constraint=replace(constraint, cuts=cuts))
            if len(cuts) == len(constraint.cuts) or len(cuts) >= most:
                break
            instances = instances[failed]
        fresh = tallies[0]
        settled = fresh.violations <= _SETTLED * study.certify.max_failure_rate * fresh.instances
        metrics = fresh.metrics() | {"passes": len(tallies), "cuts": len(trained.constraint.cuts)}
        done = last or (settled and not opening)
        return Step(Separated(trained, rounds), metrics, done=done)

    def _explained(
        self, trained: Trained, rejected: pd.DataFrame, workers: Workers, most: float
    ) -> Cuts:
        """The rules so far, and new ones against these rows, until there are ``most``."""
        cuts, columns = trained.constraint.cuts, list(trained.constraint.features.columns)
        cuts = cuts if len(cuts) else Cuts.none(len(columns), self.task.hinges)
        if not len(rejected):
            return cuts
        points, known = (part[columns].to_numpy(dtype=float) for part in (rejected, trained.train))
        job = points[cuts.slack(points) >= 0], most - len(cuts)
        (found,) = workers.map(_rules, self.task, [job])
        ranges = np.ptp(found.sides(known), axis=0)
        ranges[ranges < 1e-6] = 1.0
        return cuts.join(Cuts(found.normals / ranges[:, None], found.limits / ranges, cuts.hinges))


def _rules(task: Task, job: tuple[np.ndarray, float]) -> Cuts:
    """Rules for each point that the rules of the earlier ones let through."""
    points, most = job
    cuts = Cuts.none(points.shape[1], task.hinges)
    while len(points) and len(cuts) < most:
        found, points = task.broken_rules(points[0]), points[1:]
        cuts, points = cuts.join(found), points[found.slack(points) >= 0]
    return cuts
