"""Finding the wanted columns and labels in a table, whatever their spelling."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from orchestrator.data.tables.names import identifier, loose, quoted
from orchestrator.data.tables.numbers import parse_numbers
from orchestrator.data.tables.survey import SHOWN, Survey, decimal_marks
from orchestrator.errors import InputError, closest

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def match_columns(header: Iterable[object], columns: Sequence[str], source: str) -> dict[str, int]:
    """The position of each wanted column. An exact name comes before one spelt another way."""
    names = [str(name).strip() for name in header]
    exact: dict[str, list[int]] = defaultdict(list)
    similar: dict[str, list[int]] = defaultdict(list)
    wanted = dict.fromkeys(columns)
    for at, name in enumerate(names):
        (exact[name] if name in wanted else similar[loose(name)]).append(at)
    rivals = Counter(loose(name) for name in wanted if name not in exact)
    spelt: dict[str, list[int]] = defaultdict(list)
    for places in similar.values():
        for at in places:
            spelt[identifier(names[at])].append(at)
    found, missing = {}, []
    for name in wanted:
        places = exact.get(name, [])
        if not places and rivals[loose(name)] == 1:
            places = similar.get(loose(name)) or spelt[name]
        if not places:
            missing.append(name)
        elif len(places) > 1:
            both = " and ".join(f"{quoted(names[at])} (column {at + 1})" for at in places[:SHOWN])
            raise InputError(f"{source} has the column {name!r} more than once: {both}")
        else:
            found[name] = places[0]
    if missing:
        taken = set(found.values())
        others = [name for at, name in enumerate(names) if name and at not in taken]
        raise InputError(_missing(source, missing, others))
    return found


def _missing(source: str, missing: Sequence[str], others: Sequence[str]) -> str:
    if len(missing) > 1:
        message = f"{source} lacks {len(missing)} columns: {_some(missing, 40)}."
        return f"{message} Its other columns: {_some(others, SHOWN)}." if others else message
    spelt = {loose(name): name for name in others}
    close = closest(loose(missing[0]), spelt)
    message = f"{source} has no column {missing[0]!r}."
    if close:
        return f"{message} Is it {quoted(spelt[close])}?"
    return f"{message} Its other columns: {_some(others, SHOWN)}." if others else message


def _some(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + more


def conform(
    frame: pd.DataFrame, columns: Sequence[str], source: str = "the table", *, first_row: int = 1
) -> pd.DataFrame:
    """The frame with ``columns`` under these names, as finite floats. The rest is as it was."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source} must be a pandas DataFrame, not {type(frame).__name__}")
    places = match_columns(frame.columns, columns, source)
    renamed = {at: name for name, at in places.items()}
    names = [renamed.get(at, name) for at, name in enumerate(frame.columns)]
    wanted = frame.iloc[:, sorted(renamed)]
    if (wanted.dtypes == np.float64).all() and np.isfinite(wanted.to_numpy()).all():
        return frame.set_axis(names, axis="columns")
    values, texts = {}, {}
    for name, at in places.items():
        column = frame.iloc[:, at]
        if column.dtype.kind in "biuf":
            values[name] = column.to_numpy(dtype=float, na_value=np.nan)
        if name not in values or not np.isfinite(values[name]).all():
            texts[name] = pa.array([_as_text(value) for value in column], pa.string())
    surveys = [Survey(required=True) for _ in texts]
    for survey, cells in zip(surveys, texts.values(), strict=True):
        survey.see(cells, first_row, np.zeros(len(frame), int))
    marks = decimal_marks(surveys, list(texts), source, line_word="", usual=True)
    for (name, cells), mark in zip(texts.items(), marks, strict=True):
        values[name] = parse_numbers(cells, mark or ".")
    parts = {
        at: values[renamed[at]] if at in renamed else frame.iloc[:, at].array
        for at in range(frame.shape[1])
    }
    return pd.DataFrame(parts, index=frame.index).set_axis(names, axis="columns")


def set_aside(table: pd.DataFrame, taken: Iterable[str], earlier: bool) -> pd.DataFrame:
    """A user's table, with a column that is about to be written kept as "cost (given)".

    In an ``earlier`` result of ours such columns are dropped, as they would pass for new ones.
    """
    clashing = [name for name in dict.fromkeys(taken) if name in table]
    if earlier:
        return table.drop(columns=clashing)
    return table.rename(columns={name: f"{name} (given)" for name in clashing})


def _as_text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return "" if pd.isna(value) is True else str(value).strip()


def match_label(values: Any, wanted: object) -> np.ndarray:
    """Which values are the wanted label, in any letter case or spacing. A gap matches nothing.

    >>> match_label([" Stable", "unstable", None], "stable").tolist()
    [True, False, False]
    >>> match_label(["TRUE", 1, "1.0", "no"], True).tolist()
    [True, True, True, False]
    """
    codes, distinct = pd.factorize(pd.Series(values, dtype=object))
    key = _label_key(wanted)
    return np.array([*(_label_key(value) == key for value in distinct), False])[codes]


def _label_key(label: object) -> str | float:
    text = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().replace("_", " ").split())
    try:
        return float(text)
    except ValueError:
        word = text.removesuffix(".")
        return _TRUTH.get(word, word)
