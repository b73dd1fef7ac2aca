"""Margins for any set of planes, from its decisions on the emulator, and what they come to."""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.methods.edges import enough
from orchestrator.methods.emulator.chance import Draws, joint_margins
from orchestrator.methods.emulator.effort import is_large, thoroughness
from orchestrator.methods.emulator.fitting import Decisions, Fitted
from orchestrator.methods.emulator.optima import best_optima
from orchestrator.methods.emulator.residuals import LEAST_MARGIN, chance_to_break
from orchestrator.surrogates.pieces import LearnedLimits

# Shares of the risk. Most goes to the limits that bind, and every limit has a floor.
_BINDING_SHARE, _FLOOR_SHARE = 0.8, 0.2
_FLOORS = 3  # that floor is split as if three times as many limits could break as do bind
_IDLE_SHARE = 0.25  # with less, a limit that never binds is not worth making bind
_UNSEEN = 0.5  # the planes err by so much more on some instance that was not tried
_BINDS = 1e-6  # scales: a decision so near a limit lies on it
_IDLE_MARGIN = 2  # median residuals, for another model that does push against an idle limit
_LARGEST, _BISECTIONS = 30.0, 14  # scales, and steps that find a margin below that to 0.1 %
# A few decisions far from every label must not take the room of all the others.
_WIDEST_GUESSES, _WIDEST_SCALES = 4, 0.15  # so a margin is at most the sum of these two
_FUTILE = 0.25  # scales; to move a far limit's value by more would leave no decision, or a dear one
_COMPARED = 32  # decisions from which a descent on the emulator tells what the planes cost


@dataclass(frozen=True)
class Assessed:
    """Planes with their margins, as the emulator judges them."""

    limits: LearnedLimits
    cost: float
    """The mean, over instances that are the same for all planes that are compared."""
    risk: float
    """The estimated share of failures."""
    unsolved: float
    prices: np.ndarray
    """For each quantity, the mean cost of one more scale of it."""
    binding: np.ndarray
    """For each quantity, the share of decisions that lie on it."""


def with_margins(
    fitted: Fitted, limits: LearnedLimits, made: Decisions, price_weight: float
) -> LearnedLimits:
    """The least margins that keep each limit within its share of the risk, at these decisions.

    With a ``price_weight`` of 0 the limits that bind share it equally, and with 1 by their cost.
    """
    if not len(made.rows):
        return limits
    if fitted.space.outcomes:
        draws = Draws.of(fitted, made, limits.margins)
        margins = joint_margins(fitted, limits, made, draws, price_weight, fitted.risk)
        return replace(limits, margins=margins)
    emulator, residuals, points = fitted.emulator, fitted.residuals, made.optima.points
    excess, widths = emulator.excess(points), residuals.at(emulator, points)
    costs = (made.optima.prices * widths).mean(axis=0) * emulator.is_limit
    weights = np.where(costs > 0, costs**price_weight, 0.0)
    floor = _FLOOR_SHARE / (_FLOORS * max(int(np.count_nonzero(costs)), 1))
    shares = _BINDING_SHARE * weights / (weights.sum() or 1.0) + floor
    # Its tail is only assumed, and a margin against it can take all the room there is.
    far = (excess + residuals.margins(emulator, points)).max(axis=0) < 0
    shares[far & (costs == 0)] = _IDLE_SHARE
    risks = fitted.risk / fitted.task.call_plan.periods * shares
    planes = np.where(np.isfinite(made.planes), made.planes, excess)  # an implied limit has none
    margins = _least_margins(risks, planes, excess, widths, residuals.freedoms, limits.margins)
    widest = _WIDEST_GUESSES * residuals.margins(emulator) + _WIDEST_SCALES
    margins = np.minimum(margins, np.minimum(widest, residuals.room))
    room = -planes.max(axis=0)
    futile = far & (costs == 0) & (room > 0) & (margins > room + _FUTILE)
    margins[futile] = room[futile] / 2
    return replace(limits, margins=margins * emulator.is_limit)


def _least_margins(
    risks: np.ndarray,
    planes: np.ndarray,
    excess: np.ndarray,
    widths: np.ndarray,
    freedoms: np.ndarray,
    now: np.ndarray,
) -> np.ndarray:
    """The decisions were made at the margins ``now``. One that lies on a limit follows its margin.

    ``planes``, ``excess`` and ``widths`` have shape (decisions, quantities).
    """
    binds, beyond = planes + now > -_BINDS, excess - planes
    beyond += _UNSEEN * np.clip(beyond, 0, np.maximum(excess + now, 0))

    def risk(margins: np.ndarray, columns: np.ndarray) -> np.ndarray:
        held = np.where(binds[:, columns], -margins, np.minimum(planes[:, columns], -margins))
        return chance_to_break(
            held + beyond[:, columns], widths[:, columns], freedoms[columns]
        ).mean(axis=0)

    found = np.maximum(_IDLE_MARGIN * np.median(widths, axis=0), LEAST_MARGIN)
    columns = np.flatnonzero(risk(found, np.arange(len(found))) > risks)
    low, high = found[columns], np.full(len(columns), _LARGEST)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        safe = risk(middle, columns) <= risks[columns]
        low, high = np.where(safe, low, middle), np.where(safe, middle, high)
    found[columns] = high
    return found


def assess(
    fitted: Fitted, limits: LearnedLimits, tried: LearnedLimits, made: Decisions, instances: int
) -> Assessed:
    """The decisions were made under ``tried``. Their prices tell how they follow the margins."""
    if not len(made.rows):
        return Assessed(limits, np.nan, 1.0, 1.0, 0 * limits.margins, 0 * limits.margins)
    emulator, periods = fitted.emulator, fitted.task.call_plan.periods
    points, prices = made.optima.points, made.optima.prices
    beyond = emulator.excess(points) - made.planes
    held = np.where(prices > 0, -limits.margins, np.minimum(made.planes, -limits.margins))
    chances = chance_to_break(
        held + beyond, fitted.residuals.at(emulator, points), fitted.residuals.freedoms
    )
    each = np.minimum(chances[:, emulator.is_limit].sum(axis=1), 1)
    risk = min(float(each.mean()) * periods, 1.0)
    if fitted.space.outcomes:
        risk = Draws.of(fitted, made, tried.margins).failure_rate(limits.margins)
    rise = np.where(emulator.is_limit, limits.margins - tried.margins, beyond)
    return Assessed(
        limits,
        cost=float(np.mean(made.optima.costs + (prices * rise).sum(axis=1))),
        risk=risk,
        unsolved=1 - len(made.rows) / (instances * periods),
        prices=prices.mean(axis=0),
        binding=(prices > 0).mean(axis=0),
    )


def beside_emulator(fitted: Fitted, found: Assessed) -> tuple[float, np.ndarray]:
    """What a descent on the emulator saves on the planes' decisions, in percent, and the prices
    as it corrects them: a plane can lie on a limit and yet rise at another rate."""
    task, emulator, rng = fitted.task, fitted.emulator, np.random.default_rng([fitted.seed, 2])
    programs = fitted.programs()(
        task.instances(enough(task, round(_COMPARED * thoroughness(task))), rng)
    )
    made = Decisions.of(found.limits, programs)
    if not len(made.rows):
        return np.nan, found.prices
    programs, ours = [programs[row] for row in np.unique(made.rows)], made.optima
    best = best_optima(
        emulator, programs, found.limits.margins, ours.points, rng, not is_large(task)
    )
    # The planes of a cost lie below it, so it is taken from the emulator here too.
    under = np.where(emulator.is_limit, 0, emulator.excess(ours.points) - made.planes)
    saved = (ours.costs + (ours.prices * under).sum(axis=1) - best.costs)[best.feasible]
    percent = 100 * max(saved.sum(), 0) / (np.abs(best.costs[best.feasible]).sum() or np.nan)
    both = (ours.prices > 0) & (best.prices > 0) & best.feasible[:, None]
    true, own = (best.prices * both).sum(axis=0), (ours.prices * both).sum(axis=0)
    return float(percent), found.prices * np.divide(true, own, out=1 + 0 * own, where=own > 0)
