"""A day's forecasts and prices."""

import logging
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from orchestrator.data.samplers import drifting
from orchestrator.data.tables import conform
from orchestrator.data.tables.names import loose
from orchestrator.task import InputError

from ..settings import HOURS, UnseenSettings

REQUIRED = ("hour", "load_factor", "buy_price", "sell_price")
OPTIONAL = ("pv_factor", "wind_factor")

_UNSTEADY = 4  # times as far as the load, from hour to hour

# Wide enough for any real day. They catch percentages, MW, and numbers that no solver could take.
_RANGES = {
    "load_factor": (0, 10),
    "pv_factor": (0, 1),
    "wind_factor": (0, 1),
    "buy_price": (-1e9, 1e9),
    "sell_price": (-1e9, 1e9),
}


@dataclass(frozen=True, eq=False)
class Profile:
    """By hour. Factors are shares of the nominal load or the rating; prices are per MWh."""

    load_factor: np.ndarray
    pv_factor: np.ndarray
    wind_factor: np.ndarray
    buy_price: np.ndarray
    sell_price: np.ndarray

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"hour": np.arange(HOURS), **asdict(self)})

    def varied(self, settings: UnseenSettings, rng: np.random.Generator) -> "Profile":
        """Another day of this shape."""
        load = drifting(HOURS, settings.load, settings.hourly, rng)
        pv, wind, price = (
            drifting(HOURS, level, _UNSTEADY * settings.hourly, rng)
            for level in (settings.pv, settings.wind, settings.price)
        )
        rise = (price - 1) * (self.buy_price + self.sell_price) / 2
        return Profile(
            self.load_factor * load,
            np.minimum(self.pv_factor * pv, 1),
            np.minimum(self.wind_factor * wind, 1),
            self.buy_price + rise,
            self.sell_price + rise,
        )


def split_days(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Runs of 24 rows. Any other length is left whole, for ``read_profile`` to name the fault."""
    if len(table) % HOURS or not len(table):
        return [table]
    return [table.iloc[first : first + HOURS] for first in range(0, len(table), HOURS)]


def read_profile(table: pd.DataFrame, fallback: Profile) -> Profile:
    """The rows may come in any order. PV and wind are the fallback's where the table has none."""
    present = {loose(str(name)) for name in table.columns}
    optional = [name for name in OPTIONAL if loose(name) in present]
    table = conform(table, [*REQUIRED, *optional], "the profile").reset_index(drop=True)
    _check_hours(table["hour"].to_numpy())
    table = table.sort_values("hour")
    columns = {name: table[name].to_numpy() for name in [*REQUIRED[1:], *optional]}
    for name, values in columns.items():
        low, high = _RANGES[name]
        for hour in np.flatnonzero((values < low) | (values > high)):
            raise InputError(
                f"hour {hour}: {name} is {values[hour]:g}, and must be from {low:g} to {high:g}"
            )
    if absent := [name for name in OPTIONAL if name not in optional]:
        logging.getLogger(__name__).warning(
            "the profile has no %s, so the study's own forecast is used", " or ".join(absent)
        )
    return replace(fallback, **columns)


def named_hours(hours: np.ndarray) -> str:
    """
    >>> named_hours(np.array([3, 8, 9, 10, 12, 13]))
    'hours 3, 8 to 10, 12, 13'
    """
    runs = np.split(hours, np.flatnonzero(np.diff(hours) != 1) + 1)
    parts = [f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs]
    return f"hour{'s' * (len(hours) > 1)} {', '.join(parts)}"


def _check_hours(hours: np.ndarray) -> None:
    valid = np.isin(hours, np.arange(HOURS))
    counts = np.bincount(hours[valid].astype(int), minlength=HOURS)
    faults = [f"has {hours[row]:g} as the hour of row {row + 1}" for row in np.flatnonzero(~valid)]
    faults = faults[:1]
    if (counts == 0).any():
        faults.append(f"lacks {named_hours(np.flatnonzero(counts == 0))}")
    if (counts > 1).any():
        faults.append(f"repeats {named_hours(np.flatnonzero(counts > 1))}")
    if faults:
        raise InputError(
            f"the profile {' and '.join(faults)}. It needs one row for each hour from 0 to 23."
        )


# Load: 0.9 × the mean of the BDEW standard profiles, each over its yearly peak. PV and wind: the
# DWD's test reference year 2010 for Potsdam. Prices: Austrian day-ahead means of October 2019 from
# SMARD (Bundesnetzagentur, CC BY 4.0), with a fee of 10 each way.
# fmt: off
_BUY = np.array([
    41.5, 39.8, 38.0, 37.0, 38.2, 41.7, 50.7, 59.8, 62.2, 60.9, 58.4, 57.1,
    54.2, 52.3, 51.2, 52.1, 53.5, 58.2, 62.2, 64.7, 58.1, 50.5, 47.5, 42.9,
])
OCTOBER_WEEKDAY = Profile(
    load_factor=np.array([
        0.237, 0.207, 0.199, 0.215, 0.242, 0.263, 0.326, 0.453, 0.603, 0.632, 0.605, 0.623,
        0.592, 0.518, 0.491, 0.502, 0.499, 0.520, 0.571, 0.566, 0.503, 0.434, 0.364, 0.296,
    ]),
    pv_factor=np.array([
        0.000, 0.000, 0.000, 0.000, 0.000, 0.000, 0.003, 0.046, 0.131, 0.214, 0.287, 0.308,
        0.287, 0.245, 0.179, 0.109, 0.042, 0.004, 0.000, 0.000, 0.000, 0.000, 0.000, 0.000,
    ]),
    wind_factor=np.array([
        0.062, 0.068, 0.063, 0.070, 0.072, 0.056, 0.060, 0.057, 0.066, 0.076, 0.097, 0.093,
        0.081, 0.112, 0.108, 0.090, 0.069, 0.067, 0.062, 0.065, 0.073, 0.058, 0.063, 0.062,
    ]),
    buy_price=_BUY,
    sell_price=(_BUY - 20).round(1),
)
# fmt: on
