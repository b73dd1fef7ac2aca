"""A cheap guess of each MILP's solution, by random search on the learned constraint."""

import numpy as np
import pandas as pd

from orchestrator.data.samplers import latin_hypercube, scale
from orchestrator.task import LearnedConstraint

from .system import System

_FIRST_POINTS = 4000
_MOVES = 200
_SPREADS = np.geomspace(0.12, 0.02, 8)  # as shares of each range


def guesses(system: System, constraint: LearnedConstraint, prices: np.ndarray) -> np.ndarray:
    """A dispatch for each row of prices. The random numbers are fixed, and the same for all."""
    rng, (low, high) = np.random.default_rng(0), system.bounds_mw

    def slack_mw(points: np.ndarray) -> np.ndarray:
        """NaN where the constraint rejects the point or its power flow diverges."""
        accepted = constraint.predict(pd.DataFrame(points, columns=list(system.inputs)))
        slack = np.full(len(points), np.nan)
        slack[accepted] = system.slack_mw(points[accepted])
        return slack

    def cheapest(row: np.ndarray, points: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """The first point, if none has a cost."""
        return points[np.nan_to_num(row[0] * slack + points @ row[1:], nan=np.inf).argmin()]

    unit = latin_hypercube(_FIRST_POINTS, len(low), rng)
    pool = np.vstack([(low + high) / 2, scale(1.2 * unit - 0.1, low, high)])  # some on the bounds
    slack = slack_mw(pool)
    best = np.reshape([cheapest(row, pool, slack) for row in prices], (-1, len(low)))
    for spread in _SPREADS:
        moves = spread * (high - low) * rng.standard_normal((_MOVES, len(low)))
        moves[0] = 0
        clouds = np.clip(best[:, None] + moves, low, high)
        slack = slack_mw(clouds.reshape(-1, len(low))).reshape(-1, _MOVES)
        for place, arguments in enumerate(zip(prices, clouds, slack, strict=True)):
            best[place] = cheapest(*arguments)
    return best
