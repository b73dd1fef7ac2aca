"""The price of safety: the policy's cost at other risks, and if an unknown were known.

The planes stay. Each margin moves by as much as the change moves a fresh estimate of it, and the
same instances are decided again. Nothing is simulated.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from orchestrator.data.seeds import derive_rng
from orchestrator.deciding.pieces import solutions
from orchestrator.methods.edges import enough
from orchestrator.methods.emulator.acquisition import TRACKED, Rounds, stakes_of
from orchestrator.methods.emulator.chance import Draws
from orchestrator.methods.emulator.effort import is_large, thoroughness
from orchestrator.methods.emulator.fitting import Decisions, Fitted
from orchestrator.methods.emulator.margins import Assessed, with_margins
from orchestrator.methods.emulator.optima import best_optima
from orchestrator.methods.emulator.training_set import TrainingSet
from orchestrator.report.evidence import Safety
from orchestrator.sections import Study

_INSTANCES = 40  # the same for every point, so that few of them tell a difference
_FACTORS = (0.25, 0.5, 2.0, 4.0, 8.0)  # times the policy's own risk
_MOST_RISK = 0.4  # beyond it a margin is no longer a tail
_PRICE_WEIGHT = 0.7  # a usual one; only differences between margins are used
_MOST_UNKNOWNS = 6  # that are priced singly, since each takes draws of its own
_MOST_SHIFT = 3  # a limit's risk changes by at most this factor more, or less, than the joint one


def safety(fitted: Fitted, found: Assessed, target: float) -> Safety | None:
    """None where nothing varies, so that there is no rate, or where there is no decision."""
    task, limits, aim = fitted.task, found.limits, fitted.risk
    if not (task.instance_columns or fitted.space.outcomes):
        return None
    count = enough(task, math.ceil(_INSTANCES * thoroughness(task)))
    programs = fitted.programs()(task.instances(count, np.random.default_rng([fitted.seed, 4])))
    made = Decisions.of(limits, programs)
    if not len(made.rows):
        return None
    programs, periods = [programs[row] for row in np.unique(made.rows)], task.call_plan.periods

    costs = made.optima.costs.reshape(-1, periods).sum(axis=1)
    # An instance has one margin for all its periods, in which the dearest count most.
    weights = made.optima.prices.reshape(len(programs), periods, -1) + 1e-12

    def change(rises: np.ndarray) -> float:
        """Of the mean cost; NaN if an instance loses its decision, which is a failure too."""
        rises = np.broadcast_to(rises, made.optima.prices.shape).reshape(weights.shape)
        changed = []
        for program, own in zip(programs, np.average(rises, 1, weights), strict=True):
            best = solutions(program, replace(limits, margins=limits.margins + own).tightened())
            changed.append(best[0][0].cost if best else np.nan)
        return float((changed - costs).mean())

    others = [factor * aim for factor in _FACTORS if factor * aim <= _MOST_RISK]
    unknowns, together = {}, np.nan
    if fitted.space.outcomes:
        draws = Draws.of(fitted, made, limits.margins)
        rises = [_rises(draws, draws, limits.margins, aim, risk) for risk in others]
        usual = Draws.of(_knowing(fitted, np.empty(0, dtype=int)), made, limits.margins)

        def worth(columns: np.ndarray) -> float:
            fewer = Draws.of(_knowing(fitted, columns), made, limits.margins)
            return change(_rises(usual, fewer, limits.margins, aim, aim))

        unknowns = {name: worth(columns) for name, columns in _groups(fitted, made).items()}
        everything = np.arange(len(task.call_plan.unknowns))
        together = worth(everything) if len(unknowns) > 1 else sum(unknowns.values())
    else:
        own, *margins = (
            with_margins(replace(fitted, risk=risk), limits, made, _PRICE_WEIGHT).margins
            for risk in (aim, *others)
        )
        rises = [other - own for other in margins]
    risks = {aim: 0.0} | dict(zip(others, map(change, rises), strict=True))
    scale = float(np.abs(costs).mean())
    return Safety(aim, target, dict(sorted(risks.items())), unknowns, together, scale)


def _rises(old: Draws, new: Draws, margins: np.ndarray, aim: float, risk: float) -> np.ndarray:
    """Of margins that meet the aim on the old draws, so that they meet the risk on the new ones.

    The shape is (decisions, quantities), since an unknown can matter more in one instance than in
    another. A margin may fall below 0, as its planes already lie at a bad outcome.
    """
    both, before, after = np.intersect1d(old.limits, new.limits, return_indices=True)
    count, level = old.beyond.shape[0] * old.beyond.shape[1], aim / old.periods
    start = _quantiles(old.beyond[:, :, before])(int(level * count))
    quantile, wanted = _quantiles(new.beyond[:, :, after]), old.failure_rate(margins) or aim

    def at(rank: int) -> np.ndarray:
        rises = np.zeros((len(start), len(margins)))
        rises[:, both] = quantile(rank) - start
        return rises

    def rate(rank: int) -> float:
        needed = new.needed - at(rank)[:, None, new.limits]
        return replace(new, needed=needed).failure_rate(margins)

    likely = level * count * risk / aim
    ranks = range(int(likely / _MOST_SHIFT), min(int(likely * _MOST_SHIFT), count - 1) + 1)
    return at(ranks[max(bisect_right(ranks, wanted * risk / aim, key=rate) - 1, 0)])


def _quantiles(draws: np.ndarray) -> Callable[[int], np.ndarray]:
    """Of shape (decisions, draws, limits): for each decision, what so many of all draws exceed.

    One decision has too few draws for a tail, so all share a shape, at their own mean and spread.
    """
    mean, spread = draws.mean(axis=1, keepdims=True), draws.std(axis=1, keepdims=True) + 1e-12
    ordered = np.sort(np.concatenate((draws - mean) / spread), axis=0)[::-1]
    return lambda rank: (mean + spread * ordered[rank])[:, 0]


def _groups(fitted: Fitted, made: Decisions) -> Mapping[str, np.ndarray]:
    """The columns of each unknown or vector. Those furthest out at the priced limits come first."""
    items = [item for item in fitted.task.call_plan.inputs if item.role == "unknown"]
    names = np.array([item.vector or item.name for item in items])
    prices = made.optima.prices.mean(axis=0)[fitted.emulator.owners]
    weights = prices @ fitted.cases.residuals**2
    groups = {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}
    ranked = sorted(groups, key=lambda name: -weights[groups[name]].sum())
    return {name: groups[name] for name in ranked[:_MOST_UNKNOWNS]}


def _knowing(fitted: Fitted, columns: np.ndarray) -> Fitted:
    """With these unknowns at their means, and the others without the part that follows them."""
    outcomes = fitted.space.outcomes
    assert outcomes is not None
    centred = outcomes.residuals - outcomes.residuals.mean(axis=0)
    told = centred[:, columns] @ np.linalg.lstsq(centred[:, columns], centred, rcond=None)[0]
    outcomes = replace(outcomes, residuals=outcomes.residuals - told)
    # A risk of 1 asks for the fewest draws, which are the same for every choice of columns.
    return replace(fitted, space=replace(fitted.space, outcomes=outcomes), risk=1.0)


def last_round(fitted: Fitted, known: TrainingSet, study: Study) -> list[dict[str, float]]:
    """The figures of a round for the final emulator, on the instances that the rounds follow."""
    task, emulator, residuals = fitted.task, fitted.emulator, fitted.residuals
    if not known.history or known.history[-1]["simulations"] >= known.spent:
        return []
    count = enough(task, math.ceil(TRACKED * thoroughness(task)))
    programs = fitted.programs()(task.instances(count, derive_rng(study.seed, Rounds.name, "same")))
    kept, rng = residuals.margins(emulator) * emulator.noisy, np.random.default_rng(fitted.seed)
    found = best_optima(emulator, programs, kept, fitted.optima.points, rng, not is_large(task))
    if not found.feasible.any() or not fitted.cost_scale:
        return []
    stakes = stakes_of(emulator, residuals, fitted.optima)[0].sum() / len(fitted.optima.costs)
    figures = {
        "simulations": float(known.spent),
        "estimated_cost": float(found.costs[found.feasible].mean() * task.call_plan.periods),
        "uncertainty_percent": float(100 * stakes / fitted.cost_scale),
    }
    return [figures]
