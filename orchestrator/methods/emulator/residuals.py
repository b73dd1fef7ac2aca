"""How wrong the emulator can be at a decision, by its leave-one-out and forecast residuals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from scipy.special import stdtr

from orchestrator.methods.emulator.gp.emulator import Emulator
from orchestrator.methods.emulator.gp.regressions import nearness, relevance

_FREEDOM = 5  # of Student's t: residuals at decisions have heavier tails than a normal's
LEAST_MARGIN = 2e-6  # of a scale; it outweighs the solver's tolerance
MARGIN = 5  # usual residuals that a margin comes to, until the decisions tell better
_NOISE_MARGIN = 2.5  # the same for a simulator's own noise, whose tails the rows show
_MOST_FREEDOM, _ROWS_FOR_KURTOSIS = 60, 30
_FAR = 3  # usual residuals; a limit that every optimum keeps by so many is not made to bind
_HIDDEN = 1.7  # times its usual spread, for a quantity with kinks
_MOST_SPREAD = 4  # times its usual one; beyond that a process's own spread is mostly its prior's
_OWN_SHARE = 0.7  # of the variance at a point that follows its own spread, which is erratic
_RECENT = 48  # forecasts that count: about two rounds
_FORECAST_WEIGHT, _FADING = 2, 0.6  # against a left-out row's 1, and its factor with each round
_WILD_QUANTILE, _WILD_FACTOR = 0.9, 5  # a residual counts as at most this multiple of that quantile
# The residual of a verdict, in its scale of 10 logits. It has a higher floor once some decisions
# have failed, since a few rows are easily told apart and that proves no sharp boundary.
_BLUR_RANGE, _LEAST_BLUR, _SOME_FAILURES = (0.003, 3.0), 0.04, 3
_REMOTE_ROWS = 60  # simulated decisions that it takes to call a limit remote
_NEARLY = 0.05  # scales: a decision that breaks no limit by more is like those of the policy
_REMOTE = 3  # times their reach, from the median to the nearest one, that such a limit lies further
_BLUR_STEPS = 60  # on a logarithmic grid, so about 10 % apart

# By quantity, with shape (2, forecasts): the residuals, in spreads, of the latest forecasts that
# were made before the simulation, and their weights. No choice of model can flatter these.
ForecastErrors: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Residuals:
    """The error at a point is Student's t, times a multiple of the emulator's spread."""

    multiples: np.ndarray
    usual_spreads: np.ndarray
    freedoms: np.ndarray
    """Of each quantity's t. They are many where its residuals are mostly the simulator's noise."""
    room: np.ndarray
    """The most margin that each limit can have. It is finite for one that no simulated decision
    came near, and that is so poorly emulated that its first margin would make it bind."""

    @classmethod
    def of(cls, emulator: Emulator, forecast_errors: ForecastErrors) -> Self:
        """From rows that are like decisions and near the limit, each left out in its turn."""
        seen = emulator.seen
        multiples, usual = np.zeros((2, len(seen.quantities)))
        freedoms = np.full(len(usual), float(_FREEDOM))
        for column, quantity in enumerate(seen.quantities):
            known = np.isfinite(emulator.left_out[:, column])
            truth, predicted = seen.excess[known, column], emulator.left_out[known, column]
            if quantity.kind == "verdict":
                multiples[column], usual[column] = _blur(truth, predicted, seen.focus[known]), 1.0
                continue
            spread = emulator.left_out_spread[known, column]
            weights = relevance(quantity, truth, seen.focus[known] ** 2)
            ratios = np.array([(truth - predicted) / spread, weights])
            pooled = np.hstack([ratios, forecast_errors.get(quantity.name, ratios[:, :0])])
            multiples[column] = max(_width(*ratios), _width(*pooled))
            if emulator.noisy[column]:
                freedoms[column] = _freedom(ratios[0])
                # Noise is alike everywhere, so all rows tell its size. A t is wider than its scale.
                multiples[column] = np.sqrt(np.mean(ratios[0] ** 2) * (1 - 2 / freedoms[column]))
            usual[column] = np.exp(np.average(np.log(spread), weights=weights))
        room = _remoteness(emulator) / _REMOTE
        room[(room <= 0) | (MARGIN * multiples * usual < room)] = np.inf
        return cls(multiples, usual, freedoms, room)

    @property
    def usual(self) -> np.ndarray:
        return self.multiples * self.usual_spreads

    def margins(self, emulator: Emulator, optima: np.ndarray | None = None) -> np.ndarray:
        """A first guess. It is smaller for a limit that is far from all of these points."""
        counts = np.where(self.freedoms > _FREEDOM, _NOISE_MARGIN, float(MARGIN))
        if optima is not None and len(optima):
            counts[emulator.excess(optima).max(axis=0) < -_FAR * self.usual] = _FAR / 2
        return np.minimum(counts * self.usual + LEAST_MARGIN, self.room) * emulator.is_limit

    def at(self, emulator: Emulator, points: np.ndarray) -> np.ndarray:
        """The width of each quantity's residual, with shape (points, quantities)."""
        spread = emulator.spread(points)
        spread[:, [q.kind == "verdict" for q in emulator.quantities]] = 1.0
        # The spread of a branch says little of the branches that have not been found.
        kinked = np.bincount(emulator.of_calls.owners, minlength=len(self.multiples)) > 1
        spread = np.minimum(spread, np.where(kinked, 1, _MOST_SPREAD) * self.usual_spreads)
        spread = np.maximum(spread, kinked * _HIDDEN * self.usual_spreads)
        variance = _OWN_SHARE * spread**2 + (1 - _OWN_SHARE) * self.usual_spreads**2
        return np.minimum(self.multiples * np.sqrt(variance), self.room / MARGIN) + 1e-12


def with_forecasts(
    before: ForecastErrors, emulator: Emulator, points: np.ndarray, excess: np.ndarray
) -> ForecastErrors:
    """Add the errors at newly simulated decisions. Those of earlier rounds fade."""
    predicted, seen = emulator.excess(points), emulator.seen
    floors = np.where(seen.plateau & (seen.excess <= 0), seen.excess, -np.inf).max(axis=0)
    errors, found = (excess - predicted) / emulator.spread(points), {}
    errors[(excess <= floors) & (predicted < floors)] = np.nan
    for column, quantity in enumerate(emulator.quantities):
        known = np.isfinite(errors[:, column])
        weights = nearness((quantity.kind == "limit") * excess[known, column])
        ratios = np.array([errors[known, column], _FORECAST_WEIGHT * weights])
        earlier = before.get(quantity.name, ratios[:, :0]) * [[1.0], [_FADING]]
        found[quantity.name] = np.hstack([earlier, ratios])[:, -max(_RECENT, len(points)) :]
    return found


def chance_to_break(excess: np.ndarray, widths: np.ndarray, freedoms: np.ndarray) -> np.ndarray:
    return stdtr(freedoms, excess / widths)


def _remoteness(emulator: Emulator) -> np.ndarray:
    """For a limit that no simulated decision came near, their distance from it; otherwise 0.

    Other limits often imply such a one, as with the rating of a line whose flow is near zero. It is
    broken only by points that are no decisions, and the errors there say nothing of decisions.
    """
    seen = emulator.seen
    is_limit = np.array([quantity.kind == "limit" for quantity in seen.quantities])
    excess = np.where(is_limit, np.nan_to_num(seen.excess, nan=np.inf), -np.inf)[seen.focus > 0.5]
    worst = excess.max(axis=1, initial=-np.inf)
    alike = excess[worst < _NEARLY]
    if len(alike) < _REMOTE_ROWS:
        return np.zeros(len(is_limit))
    nearest = np.where(is_limit, alike.max(axis=0), 0)
    remote = -nearest > _REMOTE * (nearest - np.where(is_limit, np.median(alike, axis=0), 0))
    remote[excess[np.isfinite(worst) & (worst > 0)].argmax(axis=1)] = False
    return -nearest * (remote & ~seen.plateau.any(axis=0))


def _freedom(ratios: np.ndarray) -> float:
    """That of the t with the same kurtosis, if there are rows enough to tell."""
    if len(ratios) < _ROWS_FOR_KURTOSIS:
        return _FREEDOM
    excess = np.mean(ratios**4) / np.mean(ratios**2) ** 2 - 3
    return float(np.clip(4 + 6 / max(excess, 1e-9), _FREEDOM, _MOST_FREEDOM))


def _width(ratios: np.ndarray, weights: np.ndarray) -> float:
    """The root mean square. A few wild rows, as on a kink not yet found, count as merely large."""
    sizes = np.abs(ratios)
    most = _WILD_FACTOR * np.quantile(sizes, _WILD_QUANTILE, weights=weights, method="inverted_cdf")
    return float(np.sqrt(np.average(np.minimum(sizes, most) ** 2, weights=weights)))


def _blur(truth: np.ndarray, logits: np.ndarray, focus: np.ndarray) -> float:
    """The error of a classifier's logit under which its verdicts are most likely."""
    failing = np.count_nonzero((truth > 0) & (focus > 0.5)) >= _SOME_FAILURES
    widths = np.geomspace(_LEAST_BLUR if failing else _BLUR_RANGE[0], _BLUR_RANGE[1], _BLUR_STEPS)
    chances = stdtr(_FREEDOM, (truth * logits)[:, None] / widths)
    return float(widths[np.argmax(focus**2 @ np.log(chances + 1e-300))])
