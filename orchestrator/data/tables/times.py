"""The time of each row of a table, from whichever of its columns hold that."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orchestrator.data.tables.names import loose, quoted
from orchestrator.errors import InputError

TIME_NAMES = ("timestamp", "datetime", "date", "time", "day")

_DATE = (
    r"(?:[a-z]{3,9},? )??(?P<date>\d{1,4}[-./ ](?:\d{1,2}|[a-z]{3,9})[-./ ]\d{1,4}"
    r"|[a-z]{3,9} \d{1,2},? \d{4}|\d{4}-\d\d$)"
)
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r"(?: ?(?P<sign>[+-])(?P<ahead>\d\d):?(?P<more>\d\d)?$)?"
)
# What follows is the end of an interval, or the name of a zone.
_STAMP = re.compile(rf"^{_DATE}(?:[t ,_]+{_CLOCK})?(?![\d:])", re.IGNORECASE)
_TIME_OF_DAY = re.compile(rf"^{_CLOCK}", re.IGNORECASE)
_FORMATS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y-%m"),
    *("%d-%b-%Y", "%d-%b-%y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%Y-%b-%d"),
)
_SURVEYED = 50  # cells that tell what a column holds
_MOST_OFFSETS = 3  # from UTC. With more, "00:00-01:00" is an interval.
# Numbers that stand for dates between about 1980 and 2090: the range, the unit and the origin.
_COUNTS = ((3e8, 4e9, "s", "unix"), (3e11, 4e12, "ms", "unix"), (29e3, 7e4, "D", "1899-12-30"))


@dataclass(frozen=True)
class Times:
    columns: tuple[str, ...]
    local: pd.Series
    """As the clock showed, row for row."""
    utc: pd.Series
    """The same, where the table does not give the offset."""

    @property
    def dates_only(self) -> bool:
        return bool((self.local == self.local.dt.normalize()).all())


def read_times(table: pd.DataFrame, source: str) -> Times | None:
    """None for a table without dates. Of several columns of them, the finest counts."""
    table = table.reset_index(drop=True)
    texts = {
        str(name): column.astype("string").fillna("").str.strip()
        for name, column in table.items()
        if column.dtype.kind not in "biuf"
    }
    dated = [name for name, cells in texts.items() if _mostly(cells, _STAMP)]
    found = _from_numbers(table)
    if dated:
        name = max(dated, key=lambda name: texts[name].nunique())
        found = _from_text(name, texts[name], source)
    if found is None:
        for name, cells in texts.items():
            if loose(name) in TIME_NAMES[:3] and not _mostly(cells, _TIME_OF_DAY):
                raise _unreadable(source, name, cells, 0)
        return None
    for name, cells in texts.items() if found.dates_only else ():
        if _mostly(cells, _TIME_OF_DAY):
            parts = cells.str.extract(_TIME_OF_DAY)
            for row in parts.index[parts["hour"].isna()]:
                raise _unreadable(source, name, cells, row)
            return _with_clock((*found.columns, name), found.local, parts)
    return found


def _mostly(cells: pd.Series, pattern: re.Pattern[str]) -> bool:
    some = cells[cells != ""].head(_SURVEYED)
    return 2 * sum(pattern.match(cell) is not None for cell in some) > len(some)


def _unreadable(source: str, name: str, cells: pd.Series, row: int) -> InputError:
    return InputError(
        f"{source}, row {row + 1}, column {name!r}: {quoted(cells[row])} is not a time that can "
        "be read. Write it as in 2024-03-31 14:00."
    )


def _from_text(name: str, cells: pd.Series, source: str) -> Times:
    parts = cells.str.extract(_STAMP)
    written = parts["date"].str.replace(r"[-./, ]+", "-", regex=True)
    dotted = parts["date"].str.contains(".", regex=False).any()  # nobody puts the month first then
    formats = [form for form in _FORMATS if not (dotted and form.startswith("%m"))]
    readings = [pd.to_datetime(written, format=form, errors="coerce") for form in formats]
    best = max(readings, key=pd.Series.count)
    for row in best.index[best.isna()]:
        raise _unreadable(source, name, cells, row)
    # 01/02/2024 has two readings. Only one puts the rows in order, or else both do alike.
    whole = [dates for dates in readings if dates.notna().all()]
    ordered = [d for d in whole if d.is_monotonic_increasing or d.is_monotonic_decreasing]
    if not ordered and not all(dates.equals(best) for dates in whole):
        raise InputError(
            f"{source}, column {name!r}: a date such as {quoted(cells[0])} could have the day or "
            "the month first, and the rows are in no order. Write it as in 2024-03-31."
        )
    dates = min(ordered or whole, key=lambda dates: dates.max() - dates.min())
    return _with_clock((name,), dates, parts)


def _with_clock(columns: tuple[str, ...], dates: pd.Series, parts: pd.DataFrame) -> Times:
    numbers = parts[["hour", "minute", "second", "ahead", "more"]].astype(float).fillna(0)
    half = parts["half"].fillna("").str.lower().to_numpy(dtype=object)
    hours = np.where(half == "", numbers["hour"], numbers["hour"] % 12 + 12 * (half == "pm"))
    seconds = 3600 * hours + 60 * numbers["minute"] + numbers["second"]
    local = dates + pd.to_timedelta(seconds, unit="s")
    sign = np.where(parts["sign"].fillna("") == "-", -1, 1)
    ahead = sign * (60 * numbers["ahead"] + numbers["more"])
    if ahead.nunique() > _MOST_OFFSETS:
        return Times(columns, local, local)
    return Times(columns, local, local - pd.to_timedelta(ahead, unit="min"))


def _from_numbers(table: pd.DataFrame) -> Times | None:
    """From a year, a month and a day; or as 20240331, or counted as by Unix or Excel."""
    numbers = {loose(str(name)): str(name) for name in table.select_dtypes("number")}
    if {"year", "month", "day"} <= set(numbers):
        parts = {key: table[numbers[key]] for key in ("year", "month", "day")}
        dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
        return Times((numbers["day"],), dates, dates) if dates.notna().all() else None
    for name in (numbers[key] for key in TIME_NAMES if key in numbers):
        dates = pd.to_datetime(table[name].astype(str), format="%Y%m%d", errors="coerce")
        if table[name].between(19e6, 21e6).all() and dates.notna().all():
            return Times((name,), dates, dates)
        for low, high, unit, origin in _COUNTS:
            if table[name].between(low, high).all():
                dates = pd.to_datetime(table[name], unit=unit, origin=origin).dt.round("s")
                return Times((name,), dates, dates)
    return None
