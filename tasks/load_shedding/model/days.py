"""Days that are drawn from the given ones: near them for refits, and further off to certify."""

import numpy as np
import pandas as pd

from orchestrator.data.samplers import drifting

from ..settings import UnseenSettings
from ..simulator.system import Fleet
from .commitments import can_serve, every_commitment, net_demand
from .scheduling import split_days

_RENEWABLES_SPREAD = 4  # times as far as the demand


def nearby_days(
    fleet: Fleet, days: pd.DataFrame, spread: float, count: int, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Each given day in its turn, with its level and its hours moved a little."""
    given, drawn = split_days(days), []
    for number in range(count):
        day = given[number % len(given)]
        moves = spread * (rng.uniform(-1, 1, (2, 1)) + rng.uniform(-0.5, 0.5, (2, len(day))))
        renewables = day["renewables_mw"] * np.maximum(1 + _RENEWABLES_SPREAD * moves[1], 0)
        drawn.append(_moved(fleet, day, day["demand_mw"] * (1 + moves[0]), renewables))
    return drawn


def unseen_days(
    fleet: Fleet, days: pd.DataFrame, settings: UnseenSettings, count: int, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Independent draws: the demand of one given day, under the weather of any that is as long."""
    given, drawn = split_days(days), []
    for _ in range(count):
        day = given[rng.integers(len(given))]
        alike = [other for other in given if len(other) == len(day)]
        weather = alike[rng.integers(len(alike))]["renewables_mw"].to_numpy()
        demand = day["demand_mw"] * drifting(len(day), settings.demand, settings.hourly, rng)
        factors = drifting(len(day), settings.renewables, _RENEWABLES_SPREAD * settings.hourly, rng)
        drawn.append(_moved(fleet, day, demand, weather * factors))
    return drawn


def _moved(
    fleet: Fleet, day: pd.DataFrame, demand_mw: pd.Series, renewables_mw: pd.Series | np.ndarray
) -> pd.DataFrame:
    """An hour that the baseline could not serve stays as it was."""
    moved = day.assign(demand_mw=demand_mw, renewables_mw=renewables_mw)
    served = can_serve(fleet, every_commitment(fleet), net_demand(moved), reserve=True).any(axis=1)
    return pd.concat([moved[served], day[~served]]).sort_index()
