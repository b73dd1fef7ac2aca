"""Margins under unknowns: a joint chance constraint, by Monte Carlo on the emulator.

Limits that move together fail together, so their risks are not added up. Each gets a risk of its
own, and all of these are scaled until the share of trials in which any limit fails meets the aim.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from orchestrator.methods.emulator.fitting import Decisions, Fitted
from orchestrator.methods.emulator.residuals import LEAST_MARGIN
from orchestrator.surrogates.pieces import LearnedLimits

_FAILURES, _SAMPLES = 500, (8000, 60_000)  # that the draws should hold, for a rate within 5 %
_CHUNK = 4000  # draws that the emulator is asked for at a time
_FIRST_LOOK = 1000  # draws that tell which limits can fail at all
_OUT_OF_REACH = (
    2  # times the furthest that those draws went beyond the design point, and the errors
)
_WEIGHTS = (0.02, 4.0)  # the least and most risk of a limit, against the mean of those that bind
_FAR = 1e9  # scales, for a limit that has no plane
_BINDS = 1e-6  # scales: a decision so near a limit lies on it
_MOST_SHARING, _BISECTIONS = 100, 12  # a limit's risk is within this factor of the joint one


@dataclass(frozen=True)
class Draws:
    """Outcomes for some decisions. The arrays have shape (decisions, draws, limits in reach)."""

    limits: np.ndarray
    """The quantities that can fail, by number."""
    beyond: np.ndarray
    """The simulator's excess above the emulator's at the design point."""
    needed: np.ndarray
    """The margin without which the limit fails; −∞ where no margin would make it fail."""
    periods: int

    @classmethod
    def of(cls, fitted: Fitted, made: Decisions, margins: np.ndarray) -> Self:
        """The decisions were made under these margins. One that lies on a limit follows them."""
        binds = made.planes + margins > -_BINDS
        draws = cls.at(fitted, made.optima.points, binds.any(axis=0))
        follows, planes = binds[:, None, draws.limits], made.planes[:, None, draws.limits]
        needed = draws.needed - np.maximum(planes, -_FAR)
        return replace(draws, needed=np.where(follows | (draws.needed > 0), needed, -np.inf))

    @classmethod
    def at(cls, fitted: Fitted, points: np.ndarray, also: np.ndarray | bool = False) -> Self:
        """For scaled decisions that stay as they are. ``also`` marks limits that must be drawn."""
        emulator, outcomes = fitted.emulator, fitted.space.outcomes
        assert outcomes is not None and emulator.below is not None
        periods, rng = fitted.task.call_plan.periods, np.random.default_rng([fitted.seed, 3])
        count = int(np.ceil(np.clip(_FAILURES * periods / fitted.risk, *_SAMPLES) / len(points)))
        each = points.repeat(count, axis=0)
        drawn = outcomes.drawn(points, count, rng)
        calls = np.hstack([each, outcomes.at(each, drawn)])
        designed, widths = emulator.excess(points), fitted.residuals.at(emulator, points)

        some = rng.integers(len(calls), size=_FIRST_LOOK)
        reach = np.abs(emulator.below.excess(calls[some]) - designed[some // count]).max(axis=0)
        top = (designed + _OUT_OF_REACH * fitted.residuals.margins(emulator)).max(axis=0)
        wanted = emulator.is_limit & ((top + reach > 0) | also)
        below, limits = emulator.below.only(wanted), np.flatnonzero(wanted)
        excess: np.ndarray = np.empty((len(calls), len(limits)))
        for first in range(0, len(calls) if len(limits) else 0, _CHUNK):
            excess[first : first + _CHUNK] = below.excess(calls[first : first + _CHUNK])[:, limits]
        excess = excess.reshape(len(points), count, len(limits))
        errors = rng.standard_t(fitted.residuals.freedoms[limits], excess.shape)
        excess += errors * widths[:, None, limits]
        return cls(limits, excess - designed[:, None, limits], excess, periods)

    def failure_rate(self, margins: np.ndarray) -> float:
        """Of trials, under margins of shape (quantities,)."""
        failed = (self.needed > margins[self.limits]).any(axis=2)
        return float(failed.reshape(-1, self.periods, failed.shape[1]).any(axis=1).mean())


def joint_margins(
    fitted: Fitted,
    limits: LearnedLimits,
    made: Decisions,
    draws: Draws,
    price_weight: float,
    risk: float,
) -> np.ndarray:
    """For each quantity. With a ``price_weight`` of 1, a limit's risk follows what it costs."""
    own, prices = draws.limits, made.optima.prices[:, draws.limits]
    margins = fitted.residuals.margins(fitted.emulator)
    if not len(own):
        return margins
    binds = prices > 0
    times = np.maximum(binds.sum(axis=0), 1)
    gaps = fitted.emulator.excess(made.optima.points)[:, own] - made.planes[:, own]
    gaps = np.where(binds, gaps, 0).sum(axis=0) / times
    ordered = np.sort(draws.beyond.reshape(-1, len(own)), axis=0)[::-1]
    # At an optimum, a limit's density of failure is in proportion to the cost of its spread.
    costs = prices.sum(axis=0) / times * ordered.std(axis=0)
    weights = np.ones(len(own))
    if costs.any():
        ratios = costs / np.average(costs, weights=binds.sum(axis=0))
        weights = np.where(costs > 0, np.clip(ratios**price_weight, *_WEIGHTS), 1.0)

    def at(level: float) -> np.ndarray:
        ranks = np.minimum(level * weights * len(ordered), len(ordered) - 1).astype(int)
        found = margins.copy()
        # Planes may lie beyond the design point, and a margin below 0 then gives that room back.
        needed = ordered[ranks, np.arange(len(own))] + gaps
        found[own] = np.where(binds.any(axis=0), needed, np.maximum(needed, LEAST_MARGIN))
        return found

    low, high = risk / draws.periods / _MOST_SHARING, risk / draws.periods * _MOST_SHARING
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if draws.failure_rate(at(middle)) <= risk else (low, middle)
    return at(low)
