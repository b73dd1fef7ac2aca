"""From decisions to calls: the use of the envelopes and the outcome at which each limit is worst.

The emulator learns the simulator as it is called. A policy needs each limit at its worst use, and
at an outcome that is exceeded only with the accepted risk: reliability analysis's design point.
Both are found on the emulator and become further branches, so all later steps stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from orchestrator.contract.calls import SCENARIO
from orchestrator.contract.task import Task
from orchestrator.data.seeds import derive_rng
from orchestrator.methods.emulator.gp.emulator import Emulator, Surface
from orchestrator.methods.emulator.gp.regressions import nearness
from orchestrator.methods.emulator.gp.views import Maps, Mean, mapped, touching
from orchestrator.methods.emulator.outcomes import Outcomes
from orchestrator.surrogates.pieces import Inputs
from orchestrator.surrogates.probes import Basis, Probes

_REFERENCES = 6  # decisions, far apart, at which the worst cases are sought
_CLIMBS = 3  # steps to the worst case of the tangent; on a feeder the first nearly ends it
_MOST_SEARCHED = 200  # branches, the nearest to their limits; the others take one step
_MOST_CASES = 4  # of one branch
_WORTH_A_CASE = 0.004  # scales, by which a further case must be worse at some reference
_IDLE = 0.5  # scales; a branch that stays so far from its limit needs only one case
_LEAST_RISK = 0.002  # of a design point; the margins make up the rest
_NODES = 16  # outcomes over which a cost is averaged
_ROUNDING = 1e-11  # of a range: the noise that scaling leaves, even in a whole number
# How calls are scattered about a worst case, so that the slopes which define it are learnt too.
_FLIPS = (0.0, 0.03, 0.1, 0.5)  # shares of the elements whose use is reversed, one for each call
_FLIP_CHANCES = (0.4, 0.3, 0.2, 0.1)
_REACH, _SIDEWAYS = (0.5, 1.4), 0.5  # of the design point, and of a random residual beside it
_DESIGN_WIDENING = 1.5  # of the residuals in the first design, since the tails matter


@dataclass(frozen=True)
class WorstCases:
    """An emulator of decisions, and for each of its branches the call that it stands for."""

    emulator: Emulator
    uses: np.ndarray
    """With shape (branches, envelopes)."""
    residuals: np.ndarray
    """With shape (branches, unknowns)."""
    references: np.ndarray


@dataclass(frozen=True)
class CallSpace:
    """The simulator's inputs beside a policy's. They differ by envelopes and unknowns."""

    decided: Inputs
    inputs: Inputs
    """Those of a call: wide enough for any use, and followed by the unknowns."""
    envelopes: np.ndarray
    """Which inputs are envelopes, by number."""
    starts: np.ndarray
    """Where their use starts, scaled like a call."""
    outcomes: Outcomes | None
    scenarios: int
    risk: float
    """Of one row, at which the design points lie."""

    @classmethod
    def of(cls, task: Task, seed: int, risk: float) -> Self:
        plan, ranges = task.call_plan, task.ranges
        places = np.array([ranges.names.index(item.name) for item in plan.envelopes], dtype=int)
        starts = np.array([item.envelope_from for item in plan.envelopes], dtype=float)
        names, low, high, outcomes = ranges.names, ranges.low.copy(), ranges.high.copy(), None
        low[places], high[places] = (
            np.minimum(low[places], starts),
            np.maximum(high[places], starts),
        )
        if plan.unknowns:
            outcomes = Outcomes.of(task, derive_rng(seed, "outcomes"))
            names += outcomes.ranges.names
            low, high = np.append(low, outcomes.ranges.low), np.append(high, outcomes.ranges.high)
        inputs = Inputs(names, low, high)
        starts = (starts - inputs.centre[places]) / inputs.radius[places]
        risk = max(risk / plan.periods, _LEAST_RISK)
        return cls(ranges, inputs, places, starts, outcomes, len(plan.scenarios), risk)

    @property
    def is_plain(self) -> bool:
        return not len(self.envelopes) and self.outcomes is None

    def table(self, task: Task, calls: np.ndarray) -> pd.DataFrame:
        """Scaled calls in the simulator's units. A last column may number their scenarios."""
        rows = self.inputs.unscaled(calls[:, : len(self.inputs.names)])
        whole = (rows - rows.round()).abs() < _ROUNDING * self.inputs.radius
        rows = task.call_plan.possible(rows.mask(whole, rows.round()) + 0.0)
        return rows.assign(**{SCENARIO: calls[:, -1]}) if self.scenarios else rows

    def design(self, points: np.ndarray, spent: int, rng: np.random.Generator) -> np.ndarray:
        """A call for each decision, at any corner and outcome, and under each scenario in turn."""
        if not self.is_plain:
            uses = (
                rng.random((len(points), len(self.envelopes))) < rng.random((len(points), 1)) ** 0.5
            )
            points = self._calls(points, uses, _DESIGN_WIDENING * self._drawn(points, rng))
        if not self.scenarios:
            return points
        return np.column_stack([points, (np.arange(len(points)) + spent) % self.scenarios])

    def calls(
        self, cases: WorstCases, points: np.ndarray, claims: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A call for each decision and scenario, near the worst case of a limit that claims it.

        ``claims`` has shape (points, quantities). With the calls comes the sum of each one's.
        """
        emulator, count = cases.emulator, max(self.scenarios, 1)
        numbers = np.tile(np.arange(count), len(points))
        scenarios = np.array([quantity.scenario for quantity in emulator.quantities], dtype=int)
        claims = claims.repeat(count, axis=0) * (numbers[:, None] == scenarios)
        calls = points.repeat(count, axis=0)
        if not self.is_plain and len(emulator.owners):
            quantities = np.argmax(claims / rng.exponential(size=claims.shape), axis=1)
            highest = emulator.highest(emulator.branches(points)).repeat(count, axis=0)
            branches = highest[np.arange(len(calls)), quantities]
            flips = rng.choice(_FLIPS, (len(calls), 1), p=_FLIP_CHANCES)
            uses = np.abs(
                cases.uses[branches] - (rng.random((len(calls), len(self.envelopes))) < flips)
            )
            sideways = np.where(emulator.is_limit[quantities], _SIDEWAYS, 1.0)[:, None]
            residuals = cases.residuals[branches] * rng.uniform(*_REACH, (len(calls), 1))
            calls = self._calls(calls, uses, residuals + sideways * self._drawn(calls, rng))
        elif not self.is_plain:
            calls = self.design(calls, 0, rng)[:, : len(self.inputs.names)]
        return (np.column_stack([calls, numbers]) if self.scenarios else calls), claims.sum(axis=1)

    def worst_cases(
        self, emulator: Emulator, optima: np.ndarray, rng: np.random.Generator
    ) -> WorstCases:
        """``optima`` are scaled decisions like those to come. There may be none yet."""
        uses = np.ones((len(emulator.owners), len(self.envelopes)))
        residuals = np.zeros((len(uses), len(self.inputs.names) - len(self.decided.names)))
        if self.is_plain:
            return WorstCases(emulator, uses, residuals, optima[:0])
        if not len(optima):
            optima = rng.uniform(-0.5, 0.5, (_REFERENCES, len(self.decided.names)))
        references = _far_apart(optima, _REFERENCES)
        if len(self.envelopes):
            emulator, uses = self._at_worst_uses(
                emulator, self._with(references, self._drawn(references, rng)), rng
            )
            residuals = np.zeros((len(uses), residuals.shape[1]))
        if self.outcomes:
            emulator, parents, residuals = self._at_design_points(emulator, references, rng)
            uses = np.where(parents[:, None] < 0, 1.0, uses[parents])
        return WorstCases(emulator, uses, residuals, references)

    def probes(self, cases: WorstCases) -> Probes | None:
        """What a policy keeps of the worst cases, for its checks."""
        if self.is_plain:
            return None
        emulator, references = cases.emulator, cases.references
        own = np.flatnonzero(emulator.is_limit[emulator.owners])
        planes = emulator.tangents(
            references, np.arange(len(references)).repeat(len(own)), np.tile(own, len(references))
        )
        tangents = np.column_stack([planes.slopes, planes.offsets])
        tangents = tangents.reshape(len(references), len(own), references.shape[1] + 1)
        uses = np.vstack([np.ones(len(self.envelopes)), cases.uses[own]])
        basis, weights = Basis.constant(references.shape[1]), np.empty((len(uses), 1, 0))
        if outcomes := self.outcomes:
            residuals = np.pad(cases.residuals[own], ((1, 0), (0, 0)))
            basis, weights = outcomes.basis, outcomes.weights(residuals) * outcomes.ranges.radius
            weights[:, 0] += outcomes.ranges.centre
        owners, tangents = (
            np.append(-1, emulator.owners[own]),
            np.pad(tangents, ((0, 0), (1, 0), (0, 0))),
        )
        return Probes(owners, uses, weights, basis, references, tangents)

    def _drawn(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.outcomes.drawn(points, 1, rng) if self.outcomes else points[:, :0]

    def _with(self, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return np.hstack([points, self.outcomes.at(points, residuals)]) if self.outcomes else points

    def _calls(self, points: np.ndarray, uses: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return self._using(uses)(self._with(points, residuals))

    def _using(self, uses: np.ndarray) -> Maps:
        """From a decision with its outcome to the call at each of these uses."""
        own, size = len(self.decided.names), len(self.inputs.names)
        gains, shifts = np.ones((len(uses), size)), np.zeros((len(uses), size))
        gains[:, :own] = self.decided.radius / self.inputs.radius[:own]
        shifts[:, :own] = (self.decided.centre - self.inputs.centre[:own]) / self.inputs.radius[
            :own
        ]
        gains[:, self.envelopes] *= uses
        shifts[:, self.envelopes] = self.starts + uses * (shifts[:, self.envelopes] - self.starts)
        return Maps(gains, shifts, np.empty((len(uses), 1, 0)), Basis.constant(size))

    def _at_worst_uses(
        self, emulator: Emulator, references: np.ndarray, rng: np.random.Generator
    ) -> tuple[Emulator, np.ndarray]:
        def climb(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            full = self._using(np.ones((1, len(self.envelopes))))(points)[:, self.envelopes]
            return (slopes[:, self.envelopes] * (full - self.starts) > 0).astype(float)

        corner = (rng.random(len(self.envelopes)) < 0.5).astype(float)
        starts = np.array([np.ones_like(corner), np.zeros_like(corner), corner, 1 - corner])
        branches, uses, heights = _search(emulator, references, starts, self._using, climb)
        # The objective speaks of the decided value.
        costs = np.flatnonzero(~emulator.is_limit[emulator.owners])
        branches, heights = np.append(branches, costs), np.append(heights, np.zeros(len(costs)))
        uses = np.vstack([uses, np.tile(starts[0], (len(costs), 1))])
        parts, order = mapped(
            emulator, self._using(uses), branches, references[0], _relevance(heights)
        )
        return replace(emulator, parts=tuple(parts), below=emulator), uses[order]

    def _at_design_points(
        self, emulator: Emulator, references: np.ndarray, rng: np.random.Generator
    ) -> tuple[Emulator, np.ndarray, np.ndarray]:
        """With the branch below each new one, or -1 for a cost, and its residual."""
        outcomes, size = self.outcomes, references.shape[1]
        assert outcomes is not None

        def maps(residuals: np.ndarray) -> Maps:
            gains = np.ones((len(residuals), size))
            return Maps(gains, 0 * gains, outcomes.weights(residuals), outcomes.basis)

        def climb(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            return outcomes.design_points(points, slopes[:, size:], self.risk)

        far = climb(references[:1], rng.normal(size=(1, len(self.inputs.names))))[0]
        branches, residuals, heights = _search(
            emulator, references, np.array([0 * far, far, -far]), maps, climb
        )
        found, order = (
            mapped(emulator, maps(residuals), branches, references[0], _relevance(heights))
            if len(branches)
            else ((), branches)
        )
        parts: list[Surface] = [*found]
        if len(costs := np.flatnonzero(~emulator.is_limit)):
            nodes, shares = outcomes.nodes(_NODES)
            parts.append(Mean(emulator.only(~emulator.is_limit), maps(nodes), shares, costs))
        parents = np.append(branches[order], np.full(len(costs), -1))
        residuals = np.pad(residuals[order], ((0, len(costs)), (0, 0)))
        return replace(emulator, parts=tuple(parts), below=emulator), parents, residuals


def _search(
    emulator: Emulator,
    references: np.ndarray,
    starts: np.ndarray,
    maps: Callable[[np.ndarray], Maps],
    climb: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The few cases that each limit's branches need: the branch, the case, and its greatest excess.

    A case is a row of uses, or of residuals. ``climb`` gives the worst case of a tangent.
    """
    limits = np.flatnonzero(emulator.is_limit[emulator.owners])
    if not len(limits):
        return limits, starts[:0], np.empty(0)

    def step(branches: np.ndarray, points: np.ndarray, cases: np.ndarray) -> np.ndarray:
        return climb(points, touching(emulator, maps(cases), branches, points)[1])

    centre = np.tile(references[0], (len(limits), 1))
    cases = step(limits, centre, np.tile(starts[0], (len(limits), 1)))
    heights = touching(emulator, maps(cases), limits, centre)[0]
    searched = np.argsort(-heights)[:_MOST_SEARCHED]
    found = [(limits[n], cases[n], heights[n]) for n in np.delete(np.arange(len(limits)), searched)]

    # Every branch climbs from every start at every reference, and each end is tried at them all.
    tries = len(references) * len(starts)
    branches = limits[searched].repeat(tries)
    points = np.tile(references.repeat(len(starts), axis=0), (len(searched), 1))
    cases = np.tile(starts, (len(searched) * len(references), 1))
    for _ in range(_CLIMBS):
        cases = step(branches, points, cases)
    table = np.column_stack(
        [
            touching(emulator, maps(cases), branches, np.tile(one, (len(cases), 1)))[0]
            for one in references
        ]
    )
    for first in range(0, len(cases), tries):
        own = table[first : first + tries]
        worst, chosen = own.max(axis=0), [int(own.sum(axis=1).argmax())]
        while len(chosen) < _MOST_CASES:
            missed = np.where(worst > -_IDLE, worst - own[chosen].max(axis=0), 0)
            if missed.max() < _WORTH_A_CASE:
                break
            chosen.append(int(own[:, missed.argmax()].argmax()))
        found += [(branches[first], cases[first + n], own[n].max()) for n in chosen]
    kept, rows, tops = zip(*found, strict=True)
    return np.array(kept), np.array(rows), np.array(tops)


def _relevance(heights: np.ndarray) -> np.ndarray:
    return nearness(np.minimum(heights, 0))


def _far_apart(points: np.ndarray, count: int) -> np.ndarray:
    """The most typical point first, and then each time the furthest from those so far."""
    chosen = [((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()]
    apart = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        apart = np.minimum(apart, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(apart.argmax())
    return points[chosen]
