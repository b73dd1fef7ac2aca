"""How wrong the emulator can be at a decision, and the margins that make a failure unlikely."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from scipy.special import stdtr

from orchestrator.learning.emulation.emulator import Emulator
from orchestrator.learning.emulation.regressions import relevance

_FREEDOM = 5  # of Student's t: errors at decisions have heavier tails than a normal's
_LEAST_MARGIN = 2e-6  # of a scale; it outweighs the solver's tolerance
_UNSEEN = 0.5  # the planes err by so much more on some instance that was not tried

MARGIN = 5  # usual errors that a margin comes to, until the decisions tell better
_FAR = 3  # usual errors; a limit that every optimum keeps by so many is not made to bind
_HIDDEN = 1.7  # times its usual spread, for a quantity with kinks
_LEAST_BLUR = 0.04  # of the verdict's scale, so 0.4 as a logit
_RECENT = 48  # forecasts that count

# By quantity: the errors, in spreads, of the latest forecasts that were made before the simulation,
# and their weights. No choice of model can flatter these.
Surprises: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Errors:
    """The error at a point is Student's t, times a multiple of the emulator's spread."""

    multiples: np.ndarray
    usual_spreads: np.ndarray

    @classmethod
    def of(cls, emulator: Emulator, surprises: Surprises) -> Self:
        """From rows that are like decisions and near the limit, each left out in its turn."""
        seen = emulator.seen
        multiples, usual = np.zeros((2, len(seen.quantities)))
        for column, quantity in enumerate(seen.quantities):
            known = np.isfinite(emulator.left_out[:, column])
            truth, predicted = seen.excess[known, column], emulator.left_out[known, column]
            if quantity.kind == "verdict":
                multiples[column], usual[column] = _blur(truth, predicted, seen.focus[known]), 1.0
                continue
            spread = emulator.left_out_spread[known, column]
            weights = relevance(quantity, truth, seen.focus[known] ** 2)
            ratios = np.array([(truth - predicted) / spread, weights])
            pooled = np.hstack([ratios, surprises.get(quantity.name, ratios[:, :0])])
            multiples[column] = max(_width(*ratios), _width(*pooled))
            usual[column] = np.exp(np.average(np.log(spread), weights=weights))
        return cls(multiples, usual)

    @property
    def usual(self) -> np.ndarray:
        return self.multiples * self.usual_spreads

    def margins(self, emulator: Emulator, optima: np.ndarray | None = None) -> np.ndarray:
        """A first guess. It is smaller for a limit that is far from all of these points."""
        counts = np.full(len(self.multiples), float(MARGIN))
        if optima is not None and len(optima):
            counts[emulator.excess(optima).max(axis=0) < -_FAR * self.usual] = _FAR / 2
        return (counts * self.usual + _LEAST_MARGIN) * emulator.is_limit

    def at(self, emulator: Emulator, points: np.ndarray) -> np.ndarray:
        """The spread alone is erratic, so a part of the usual one always counts."""
        spread = emulator.spread(points)
        spread[:, [q.kind == "verdict" for q in emulator.quantities]] = 1.0
        # The spread of a branch says little of the branches that have not been found.
        kinked = np.bincount(emulator.owners, minlength=len(self.multiples)) > 1
        spread = np.minimum(spread, np.where(kinked, 1, 4) * self.usual_spreads)
        spread = np.maximum(spread, kinked * _HIDDEN * self.usual_spreads)
        return self.multiples * np.sqrt(0.7 * spread**2 + 0.3 * self.usual_spreads**2) + 1e-12


def surprised(
    before: Surprises, emulator: Emulator, points: np.ndarray, excess: np.ndarray
) -> Surprises:
    """Add the errors at newly simulated decisions. Those of earlier rounds fade."""
    predicted, seen = emulator.excess(points), emulator.seen
    floors = np.where(seen.plateau & (seen.excess <= 0), seen.excess, -np.inf).max(axis=0)
    errors, found = (excess - predicted) / emulator.spread(points), {}
    errors[(excess <= floors) & (predicted < floors)] = np.nan
    for column, quantity in enumerate(emulator.quantities):
        known = np.isfinite(errors[:, column])
        weights = 1 / (1 + 10 * (quantity.kind == "limit") * excess[known, column] ** 2)
        ratios = np.array([errors[known, column], 2 * weights])
        earlier = before.get(quantity.name, ratios[:, :0]) * [[1.0], [0.6]]
        found[quantity.name] = np.hstack([earlier, ratios])[:, -max(_RECENT, len(points)) :]
    return found


def chance_to_break(excess: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return stdtr(_FREEDOM, excess / errors)


def margins_for(
    shares: np.ndarray, planes: np.ndarray, excess: np.ndarray, errors: np.ndarray, now: np.ndarray
) -> np.ndarray:
    """For each limit, the least margin at which it breaks in no more than its share of decisions.

    The decisions were made at the margins ``now``. One that lies on a limit follows its margin.
    """
    binds, beyond = planes + now > -1e-6, excess - planes
    beyond += _UNSEEN * np.clip(beyond, 0, np.maximum(excess + now, 0))

    def risk(margins: np.ndarray, columns: np.ndarray) -> np.ndarray:
        held = np.where(binds[:, columns], -margins, np.minimum(planes[:, columns], -margins))
        return chance_to_break(held + beyond[:, columns], errors[:, columns]).mean(axis=0)

    # Even a limit that never binds here gets a margin, for a model that does push against it.
    found = np.maximum(2 * np.median(errors, axis=0), _LEAST_MARGIN)
    columns = np.flatnonzero(risk(found, np.arange(len(found))) > shares)
    low, high = found[columns], np.full(len(columns), 30.0)
    for _ in range(14):
        middle = np.sqrt(low * high)
        safe = risk(middle, columns) <= shares[columns]
        low, high = np.where(safe, low, middle), np.where(safe, middle, high)
    found[columns] = high
    return found


def _width(ratios: np.ndarray, weights: np.ndarray) -> float:
    """The root mean square. A few wild rows, as on a kink not yet found, count as merely large."""
    sizes = np.abs(ratios)
    most = 5 * np.quantile(sizes, 0.9, weights=weights, method="inverted_cdf")
    return float(np.sqrt(np.average(np.minimum(sizes, most) ** 2, weights=weights)))


def _blur(truth: np.ndarray, logits: np.ndarray, focus: np.ndarray) -> float:
    """The error of a classifier's logit under which its verdicts are most likely."""
    # A few rows are easily told apart, which proves no sharp boundary where decisions do fail.
    failing = np.count_nonzero((truth > 0) & (focus > 0.5)) >= 3
    widths = np.geomspace(_LEAST_BLUR if failing else 0.003, 3, 60)
    chances = stdtr(_FREEDOM, (truth * logits)[:, None] / widths)
    return float(widths[np.argmax(focus**2 @ np.log(chances + 1e-300))])
