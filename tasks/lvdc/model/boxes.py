"""Boxes that the simulator confirms: find one, sample it, learn from its failures, and repeat."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from orchestrator import regions
from orchestrator.certifying.certificate import Certificate, chance_to_certify
from orchestrator.certifying.checks import Tally
from orchestrator.data.features import answered
from orchestrator.data.seeds import derive_rng
from orchestrator.learning.training import Trained
from orchestrator.regions.arguments import pose
from orchestrator.regions.geometry import CUBE, VOLUME
from orchestrator.runtime.asking import Asking, Workers
from orchestrator.sections import Study
from orchestrator.solver.result import Status
from orchestrator.strategies.region_queries import searched
from orchestrator.surrogates import Network
from orchestrator.task import Step

from .designs import Designs
from .surplus import LearnedSurplus
from .swelling import swell

SHAPES = {"cube": CUBE, "box": VOLUME}
_SAFE_CHANCE = 0.9  # a round's sample must promise the certificate this surely
_RISK = 0.1  # of the certificate's rate: the share of a box that a network may reject
_RAISE = 0.3  # of the way from the margin to the largest


@dataclass(frozen=True)
class Sampled:
    """A box, and how a uniform sample of its designs fared across the load range."""

    box: regions.Result
    margin: float
    designs: int
    violations: int
    unchecked: int
    growing: int
    """The violations that keep both margins at their worst loads, and have a growing mode."""

    @property
    def failures(self) -> int:
        return self.violations + self.unchecked


def sample_box(
    designs: Designs, box: regions.Result, margin: float, count: int, rng: np.random.Generator
) -> Asking[tuple[Sampled, pd.DataFrame]]:
    assert box.lower is not None and box.upper is not None
    inside = rng.uniform(box.lower, box.upper, (count, len(box.lower)))
    rows = yield from designs.check(designs.points(inside))
    tally, rows = Tally.of(rows.assign(status="feasible", cost=0.0)), rows[answered(rows)]
    growing = int(rows["stable"][~rows["verified"]].sum())
    sampled = Sampled(box, margin, count, tally.violations, tally.unchecked, growing)
    return sampled, rows.drop(columns="verified")


@dataclass(frozen=True)
class BoxState:
    margin: float
    refitted: Trained | None = None
    rounds: int = 0
    sampled: Sampled | None = None
    """The latest box."""
    certificate: Certificate | None = None


@dataclass(frozen=True)
class BoxRefinement:
    """Each round draws its own sample, and so does each attempt at the certificate."""

    shape: str
    designs: Designs
    study: Study
    trained: Trained

    @property
    def name(self) -> str:
        return f"stable {self.shape}"

    def start(self) -> BoxState:
        return BoxState(self.designs.settings.boxes.margin)

    def iterate(self, state: BoxState, workers: Workers) -> Asking[Step[BoxState]]:
        settings, certify = self.designs.settings.boxes, self.study.certify
        trained, margin = state.refitted or self.trained, state.margin
        state = replace(state, rounds=state.rounds + 1)
        last = state.rounds >= settings.rounds
        box = self._largest(trained, margin, workers)
        if box.value is None:  # too strict: go back halfway
            lower = (margin + (state.sampled.margin if state.sampled else 0.0)) / 2
            return Step(replace(state, margin=lower), {"margin": margin}, done=last)

        rng = derive_rng(self.study.seed, self.name, state.rounds)
        sampled, rows = yield from sample_box(self.designs, box, margin, settings.samples, rng)
        rate = sampled.failures / sampled.designs
        metrics = {"margin": margin, "value": box.value, "failure_rate": rate}
        attempt = 1 + (state.certificate.attempt if state.certificate else 0)
        state = replace(state, sampled=sampled)
        if last or chance_to_certify(certify, sampled.failures, sampled.designs) >= _SAFE_CHANCE:
            if not certify.instances:
                return Step(state, metrics, done=True)
            rng = derive_rng(self.study.seed, self.name, "certify", attempt)
            fresh, _ = yield from sample_box(self.designs, box, margin, certify.instances, rng)
            certificate = Certificate.issue(
                certify, fresh.designs, 0, fresh.violations, fresh.unchecked, attempt
            )
            state = replace(state, sampled=fresh, certificate=certificate)
            if last or certificate.met or attempt >= certify.attempts:
                return Step(state, metrics, done=True)
        if settings.refit:
            state = replace(state, refitted=workers.map(Trained.refit, trained, [rows])[0])
        margin += _RAISE * max(trained.constraint.max_margin - margin, 0.0)
        return Step(replace(state, margin=margin), metrics, done=False)

    def _largest(self, trained: Trained, margin: float, workers: Workers) -> regions.Result:
        model, bounds = trained.constraint.surrogate, self.designs.bounds
        if isinstance(model, Network):
            return workers.map(_swollen, self, [LearnedSurplus.of(model, bounds, margin)])[0]
        settings, forest = self.designs.settings.boxes, regions.prepare(model, True)
        query = pose(forest, SHAPES[self.shape], bounds, None, settings.cover, margin)
        return searched(query, workers, settings.work)


def _swollen(strategy: BoxRefinement, surplus: LearnedSurplus) -> regions.Result:
    (low, high), cube = strategy.designs.bounds, strategy.shape == "cube"
    study, rng = strategy.study, derive_rng(strategy.study.seed, strategy.name)
    shares = swell(surplus, len(low), cube, _RISK * study.certify.max_failure_rate, rng)
    if shares is None:
        return regions.Result(Status.NO_SOLUTION, None, None)
    sides, (lower, upper) = shares[1] - shares[0], np.minimum(low + shares * (high - low), high)
    value = float(sides.min() / 2 if cube else sides.prod())
    return regions.Result(Status.FEASIBLE, value, None, (lower + upper) / 2, lower, upper)
