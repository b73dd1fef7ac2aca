"""A history's rows in time order, each time once, and in whole instances."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from orchestrator.contract.calls import PERIOD
from orchestrator.data.tables.names import loose
from orchestrator.data.tables.times import TIME_NAMES, Times, read_times
from orchestrator.errors import InputError

_DAY = pd.Timedelta(days=1)
_WITHIN_A_DAY = (PERIOD, "settlementperiod", "hour", "hourending", "he", "interval")
_CLOCKS_GO_BACK = (3, 4, 9, 10, 11)  # months, in either hemisphere, and always before 04:00
_NAMED = 3  # instances that a note names


@dataclass(frozen=True)
class Chronology:
    rows: np.ndarray
    """Positions in the table, the oldest first."""
    local: pd.Series | None
    """The time of each of these rows, if the table gives it."""
    notes: tuple[str, ...] = ()
    """Sentences on the rows that were left out."""


def chronology(table: pd.DataFrame, columns: list[str], periods: int, source: str) -> Chronology:
    """``columns`` are those whose values must agree where a time stands twice."""
    times = read_times(table.drop(columns=[name for name in columns if name != PERIOD]), source)
    if times is None:
        return Chronology(_by_counter(table, periods), None)
    rows, copies = _each_time_once(table, columns, times, periods, source)
    notes = [f"Rows that repeat an earlier one, with its time, count once: {copies:,}."]
    notes = notes if copies else []
    if periods > 1:
        whole, broken = _whole_instances(times.local[rows], times.dates_only, periods, source)
        rows = rows[whole]
        if broken:
            named = ", ".join(broken[:_NAMED]) + ", ..." * (len(broken) > _NAMED)
            notes.append(
                f"Instances without their {periods} rows are left out: {len(broken):,} ({named})."
            )
    return Chronology(rows, times.local[rows].reset_index(drop=True), tuple(notes))


def written(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _by_counter(table: pd.DataFrame, periods: int) -> np.ndarray:
    """Without dates the file's order stands, unless a column that counts time runs backwards."""
    rows, numbers = np.arange(len(table)), table.select_dtypes("number")
    for name, counter in numbers.items():
        counts_time = loose(str(name)) in (*TIME_NAMES, "instance")
        if counts_time and counter.is_monotonic_decreasing and counter.nunique() > 1:
            within = _within_a_day(table) if periods > 1 else None
            return np.lexsort([rows if within is None else within, counter])
    return rows


def _within_a_day(table: pd.DataFrame) -> np.ndarray | None:
    for name, column in table.select_dtypes("number").items():
        if loose(str(name)) in _WITHIN_A_DAY:
            return column.to_numpy()
    return None


def _each_time_once(
    table: pd.DataFrame, columns: list[str], times: Times, periods: int, source: str
) -> tuple[np.ndarray, int]:
    """The rows in order, and how many copies were dropped."""
    steps = np.sign(np.diff(times.utc.to_numpy()).astype(np.int64))
    backwards = steps.sum() < 0
    within = _within_a_day(table) if times.dates_only else None
    keys = pd.DataFrame({"time": times.utc, "within": 0 if within is None else within})
    keys = keys[::-1] if backwards else keys
    if times.dates_only and within is None and keys["time"].value_counts().median() > 1:
        if backwards and periods > 1:
            raise InputError(
                f"{source} has its newest day first, and nothing tells the order of a day's rows. "
                "Sort it with the oldest row first, or add the time of day."
            )
        return keys.sort_values("time", kind="stable").index.to_numpy(), 0
    copies = keys.join(table[columns].add_prefix("value ")).duplicated()
    keys = keys[~copies]
    turn = keys.groupby(["time", "within"], dropna=False).cumcount()
    again = times.local[turn.index[turn > 0]]
    hour = (
        again.dt.floor("h") if within is None else again + pd.to_timedelta(within[again.index], "h")
    )
    # On one night of a season the clock shows an hour twice, which may have stamps at both ends.
    season = hour.groupby([hour.dt.year, hour.dt.month > 6])
    autumn = again.dt.month.isin(_CLOCKS_GO_BACK) & (hour.dt.hour < 4) & (turn[again.index] == 1)
    autumn &= season.transform("max") - season.transform("min") <= pd.Timedelta(hours=1)
    autumn &= not times.dates_only or within is not None
    for row in again.index[~autumn]:
        raise _repeated(table, times, keys.index[(keys == keys.loc[row]).all(axis=1)], source)
    keys = keys.assign(hour=keys["time"].dt.floor("h"), turn=turn)
    return keys.sort_values(["hour", "within", "turn", "time"]).index.to_numpy(), int(copies.sum())


def _repeated(table: pd.DataFrame, times: Times, rows: pd.Index, source: str) -> InputError:
    first, second = sorted(rows[:2])
    words = table.drop(columns=list(times.columns)).select_dtypes(exclude="number").astype(str)
    apart = [name for name in words if words[name][first] != words[name][second]]
    return InputError(
        f"{source}, rows {first + 1} and {second + 1}: the time {written(times.local[first])} is "
        "repeated with other values. Keep one row for each time"
        + (f", as those of one {apart[0]}." if apart else ".")
    )


def _whole_instances(
    local: pd.Series, dates_only: bool, periods: int, source: str
) -> tuple[np.ndarray, list[str]]:
    """Which rows belong to one, and when each of the others starts. A gap, or a day of 23 or 25
    hours, would otherwise shift all later instances."""
    steps = local.diff()
    step = steps[steps > pd.Timedelta(0)].median()
    daily = local.dt.normalize().value_counts().mode().max() == periods or periods * step == _DAY
    inner = steps[np.arange(len(local)) % periods > 0]
    regular = inner.between(step / 2, 1.5 * step).all() and not len(local) % periods
    if not daily and (regular or (dates_only and local.duplicated().any()) or pd.isna(step)):
        return np.ones(len(local), dtype=bool), []
    span, start = _DAY if daily else periods * step, local.iloc[0]
    starts = start + (local - start) // span * span
    whole = _complete(local, starts, periods, dates_only)
    # Days may run from any hour, but an export that ends in the middle of one began in one too.
    if daily and not whole[-1] and start - start.normalize() > step:
        raise InputError(
            f"{source} runs from {written(start)} to {written(local.iloc[-1])}, so it is not clear "
            "when a day begins. Cut it to whole days."
        )
    broken = [written(time) for time in starts[~whole].unique()]
    if 2 * whole.sum() < len(whole):
        raise InputError(
            f"{source}: most instances lack some of their {periods} rows or have more, as does "
            f"that from {broken[0]}. The usual step is {step.total_seconds() / 60:g} minutes."
        )
    return whole, broken


def _complete(local: pd.Series, starts: pd.Series, periods: int, dates_only: bool) -> np.ndarray:
    each = local.groupby(starts.to_numpy())
    distinct = dates_only or each.transform("nunique") == periods
    return ((each.transform("size") == periods) & distinct).to_numpy()
