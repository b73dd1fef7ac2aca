"""The last of the budget goes to the policy's own decisions, to validate its margins."""

import numpy as np

from orchestrator.methods.edges import enough, stretched
from orchestrator.methods.emulator.effort import thoroughness
from orchestrator.methods.emulator.fitting import Decisions, Fitted
from orchestrator.methods.emulator.residuals import chance_to_break
from orchestrator.surrogates.pieces import LearnedLimits

_CANDIDATES = 12  # decisions that are made for each one that is simulated


def riskiest(
    fitted: Fitted, limits: LearnedLimits, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Half that are likeliest to fail, and half at random."""
    task, emulator = fitted.task, fitted.emulator
    instances = stretched(task, enough(task, round(_CANDIDATES * thoroughness(task) * count)), rng)
    points = Decisions.of(limits, fitted.programs()(instances)).optima.points
    if not len(points):  # the margins leave no room yet, so labels are needed all the more
        points = fitted.optima.points
    chances = chance_to_break(
        emulator.excess(points), fitted.residuals.at(emulator, points), fitted.residuals.freedoms
    )
    points, chances = fitted.space.calls(fitted.cases, points, chances * emulator.is_limit, rng)
    order = np.argsort(-chances)
    rng.shuffle(order[(count + 1) // 2 :])
    return points[order[:count]]
