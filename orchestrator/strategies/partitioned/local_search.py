"""The stochastic local search of Spiegel and Strasser's section III-C."""

from collections import deque

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from orchestrator.runtime.asking import Asking
from orchestrator.sections import Settings
from orchestrator.strategies.partitioned.ledger import Bookkeeper, Evaluation
from orchestrator.strategies.partitioned.problem import Partitioned

_TABLE_2 = ((8, 0.3), (4, 0.2), (3, 0.2), (2, 0.1), (1, 0.075), (1, 0.05))


class LocalSearchSettings(Settings):
    neighbourhoods: tuple[tuple[PositiveInt, PositiveFloat], ...] = Field(_TABLE_2, min_length=1)
    """In turn: the most variables that a sample alters, and σ as a share of their ranges."""
    window: int = Field(10, ge=1, le=10_000)
    """The samples over which the rate of improvement is taken."""
    min_improvement_rate: float = Field(0.2, gt=0, le=1)
    """Below this rate the next neighbourhood takes over."""


def local_search(
    problem: Partitioned,
    books: Bookkeeper,
    start: np.ndarray,
    settings: LocalSearchSettings,
    rng: np.random.Generator,
) -> Asking[Evaluation]:
    """Every sample goes into the books. Returns how the start fared."""
    space, code = problem.space, problem.encode(start)
    plan = problem.decode(code)
    first = best = yield from books.try_plan(plan)
    for count, deviation in settings.neighbourhoods:
        recent: deque[bool] = deque(maxlen=settings.window)
        while len(recent) < settings.window or np.mean(recent) >= settings.min_improvement_rate:
            chances = _chances(problem, plan, best).ravel()
            size = min(int(rng.integers(count)) + 1, int(np.count_nonzero(chances)))
            chosen = rng.choice(code.size, size, replace=False, p=chances / chances.sum())
            at = np.unravel_index(chosen, code.shape)
            shifted = np.clip(code[at] + rng.normal(0, deviation, size), 0, 1)
            altered = code.copy()
            altered[at] = np.where(space.binary[at[1]], 1 - code[at], shifted)
            neighbour = problem.decode(altered)
            evaluation = yield from books.try_plan(neighbour)
            recent.append(evaluation.beats(best.violations.sum(), best.costs.sum()))
            if recent[-1]:
                code, plan, best = altered, neighbour, evaluation
    return first


def _chances(problem: Partitioned, plan: np.ndarray, evaluation: Evaluation) -> np.ndarray:
    """No sample is spent on a variable that the row's binaries pin down."""
    space = problem.space
    low, high = (problem.repair(np.where(space.binary, plan, e)) for e in (space.low, space.high))
    return _attention(evaluation)[:, None] * (space.binary | (high > low))


def _attention(evaluation: Evaluation) -> np.ndarray:
    """Equation 30: a partition is altered in proportion to its violation, or else its cost."""
    if (failed := np.isinf(evaluation.violations)).any():
        return failed.astype(float)
    if evaluation.violations.any():
        return evaluation.violations
    costs = np.abs(evaluation.costs)
    return costs if costs.any() else np.ones(len(costs))
