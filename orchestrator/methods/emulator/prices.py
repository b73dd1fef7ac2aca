"""The price of safety: the policy's cost at other risks, and if an unknown were known.

The planes stay. Each margin moves by as much as the change moves a fresh estimate of it, and the
same instances are decided again. Nothing is simulated.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from orchestrator.data.seeds import derive_rng
from orchestrator.methods.edges import enough
from orchestrator.methods.emulator.acquisition import _TRACKED, Rounds, _stakes
from orchestrator.methods.emulator.chance import Draws, joint_margins
from orchestrator.methods.emulator.effort import is_large, thoroughness
from orchestrator.methods.emulator.fitting import Decisions, Fitted
from orchestrator.methods.emulator.margins import Assessed, with_margins
from orchestrator.methods.emulator.optima import best_optima
from orchestrator.methods.emulator.training_set import TrainingSet
from orchestrator.report.evidence import Safety
from orchestrator.sections import Study
from orchestrator.surrogates.pieces import LearnedLimits

_INSTANCES = 40  # the same for every point, so that few of them tell a difference
_FACTORS = (0.25, 0.5, 2.0, 4.0, 8.0)  # times the policy's own risk
_MOST_RISK = 0.4  # beyond it a margin is no longer a tail
_PRICE_WEIGHT = 0.7  # a usual one; only differences between margins are used
_MOST_UNKNOWNS = 6  # that are priced singly, since each takes draws of its own
_SHIFT = 100.0  # scales. Planes hold their design points, so a margin here may be below 0.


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

    def change(rises: np.ndarray) -> float:
        """Of the mean cost; NaN if an instance loses its decision, which is a failure too."""
        other = Decisions.of(replace(limits, margins=limits.margins + rises), programs)
        if len(other.rows) < len(made.rows):
            return np.nan
        return float((other.optima.costs - made.optima.costs).mean() * periods)

    others = [factor * aim for factor in _FACTORS if factor * aim <= _MOST_RISK]
    own, *margins = _margins(fitted, limits, made, [aim, *others])
    risks = {aim: 0.0} | {r: change(m - own) for r, m in zip(others, margins, strict=True)}
    unknowns, together = {}, np.nan
    if fitted.space.outcomes:
        groups = _groups(fitted, made)
        nothing, everything = np.empty(0, dtype=int), np.arange(len(task.call_plan.unknowns))
        (own,) = _margins(_knowing(fitted, nothing), limits, made, [aim])

        def worth(columns: np.ndarray) -> float:
            return change(_margins(_knowing(fitted, columns), limits, made, [aim])[0] - own)

        unknowns = {name: worth(columns) for name, columns in groups.items()}
        together = worth(everything) if len(groups) > 1 else np.nan
    scale = float(np.abs(made.optima.costs.reshape(-1, periods).sum(axis=1)).mean())
    return Safety(aim, target, dict(sorted(risks.items())), unknowns, together, scale)


def _margins(
    fitted: Fitted, limits: LearnedLimits, made: Decisions, risks: list[float]
) -> list[np.ndarray]:
    """For each risk, up to a constant. A limit that cannot fail keeps the policy's."""
    if not fitted.space.outcomes:
        each = (replace(fitted, risk=risk) for risk in risks)
        return [with_margins(one, limits, made, _PRICE_WEIGHT).margins for one in each]
    made = replace(made, planes=made.planes - _SHIFT)
    draws = Draws.of(fitted, made, limits.margins + _SHIFT)
    drawn = np.isin(np.arange(len(limits.margins)), draws.limits)
    found = (joint_margins(fitted, limits, made, draws, _PRICE_WEIGHT, risk) for risk in risks)
    return [np.where(drawn, margins - _SHIFT, limits.margins) for margins in found]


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
    count = enough(task, math.ceil(_TRACKED * thoroughness(task)))
    programs = fitted.programs()(task.instances(count, derive_rng(study.seed, Rounds.name, "same")))
    kept, rng = residuals.margins(emulator) * emulator.noisy, np.random.default_rng(fitted.seed)
    found = best_optima(emulator, programs, kept, fitted.optima.points, rng, not is_large(task))
    if not found.feasible.any() or not fitted.cost_scale:
        return []
    stakes = _stakes(emulator, residuals, fitted.optima)[0].sum() / len(fitted.optima.costs)
    figures = {
        "simulations": float(known.spent),
        "estimated_cost": float(found.costs[found.feasible].mean() * task.call_plan.periods),
        "uncertainty_percent": float(100 * stakes / fitted.cost_scale),
    }
    return [figures]
