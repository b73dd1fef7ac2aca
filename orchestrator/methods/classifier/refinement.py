"""Refinement: decide, check on the simulator, learn from the failures, and repeat.

Optima lie on the surrogate's boundary, where random samples are few, so each round labels the
points that the optimiser actually picks.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import Tally, verify
from orchestrator.contract.task import Task, simulator_of
from orchestrator.data.features import answered
from orchestrator.data.samplers import towards
from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.batches import decide
from orchestrator.learning.constraint import Cuts, LearnedConstraint
from orchestrator.learning.learners import learner
from orchestrator.learning.training import SURPLUS, Trained
from orchestrator.methods.classifier.tracing import Tracer
from orchestrator.runtime.asking import Asking, Step, Workers, recorded
from orchestrator.sections import Study


@dataclass(frozen=True)
class Refined:
    trained: Trained
    rounds: int = 0


@dataclass(frozen=True)
class Refinement:
    task: Task
    study: Study
    trained: Trained
    name: str

    def start(self) -> Refined:
        recipe = replace(self.trained.recipe, sliver=self.study.refine.sliver)
        return Refined(replace(self.trained, recipe=recipe))

    def iterate(self, state: Refined, workers: Workers) -> Asking[Step[Refined]]:
        settings, trained = self.study.refine, state.trained
        rng = derive_rng(self.study.seed, self.name, state.rounds)
        instances = self.task.instances(settings.instances, rng)
        tally, seen = yield from self._check(trained.constraint, instances, workers)
        cuts = trained.constraint.cuts
        # Tracing bisects, which would pass between the whole numbers of a discrete input.
        traceable = trained.constraint.features.columns == simulator_of(self.task).inputs
        if (
            settings.cuts
            and traceable
            and not any(item.integer for item in self.task.call_plan.inputs if item.simulated)
        ):
            # Under the cuts alone, decisions also show where the surrogate is too strict.
            _, bolder = yield from self._check(_cuts_only(trained), instances, workers)
            seen = seen + bolder
            cuts = yield from self._trace(trained, seen, rng)
        added = yield from self._lessons(trained, seen, cuts, rng)
        (trained,) = workers.map(_refit, trained, [(added, cuts)])
        metrics = tally.metrics() | {"rows": len(trained.train), "cuts": len(cuts)}
        rounds = state.rounds + 1
        return Step(Refined(trained, rounds), metrics, done=rounds >= settings.rounds)

    def _check(
        self, constraint: LearnedConstraint, instances: pd.DataFrame, workers: Workers
    ) -> Asking[tuple[Tally, list[pd.DataFrame]]]:
        margin = self.study.refine.margin
        decisions = decide(workers, self.task, constraint, margin, self.study.solve, instances)
        checked, labels = yield from recorded(verify(self.task, decisions))
        return Tally.of(checked), [part[answered(part)] for part in labels]

    def _trace(
        self, trained: Trained, seen: list[pd.DataFrame], rng: np.random.Generator
    ) -> Asking[Cuts]:
        constraint, columns = trained.constraint, trained.constraint.features.columns
        rows = pd.concat([*seen, trained.train], ignore_index=True)
        tracer = Tracer.on(rows, columns, constraint.target, rng)
        decisions = sum(len(part) for part in seen)
        failed = tracer.points[:decisions][~tracer.accepted[:decisions]]
        cuts = tracer.consistent(constraint.cuts)
        return (yield from tracer.explain(failed, cuts, self.study.refine.cuts))

    def _lessons(
        self, trained: Trained, seen: list[pd.DataFrame], cuts: Cuts, rng: np.random.Generator
    ) -> Asking[pd.DataFrame | None]:
        """New training rows: decisions, the misjudged ones first, and their neighbours."""
        if not seen:
            return None
        settings, inputs = self.study.refine, list(simulator_of(self.task).inputs)
        rows = pd.concat(seen, ignore_index=True).drop_duplicates(inputs)
        constraint = replace(trained.constraint, cuts=cuts)
        if SURPLUS in rows:  # a decision that was checked in several cases counts with its worst
            rows = rows.sort_values(SURPLUS, kind="stable")
            rows = rows.drop_duplicates(list(constraint.features.columns))
        right = constraint.predict(rows) == constraint.target.accepted(rows)
        rows = rows.iloc[np.argsort(right + rng.random(len(rows)))[: settings.max_added]]
        centres, others = (part[inputs].to_numpy(dtype=float) for part in (rows, trained.train))
        points = pd.DataFrame(towards(centres, others, settings.neighbours, rng), columns=inputs)
        if not len(points):
            return rows
        labels = yield self.task.repair(points)
        return pd.concat([rows, labels[answered(labels)]], ignore_index=True)


def _refit(trained: Trained, news: tuple[pd.DataFrame | None, Cuts]) -> Trained:
    return trained.refit(news[0], cuts=news[1])


def _cuts_only(trained: Trained) -> LearnedConstraint:
    constraint = trained.constraint
    corners = np.array([constraint.low, constraint.high])
    accept_all = learner("tree", False).fit(corners, np.ones(2, dtype=bool), {}, 0)
    return replace(constraint, surrogate=accept_all)
