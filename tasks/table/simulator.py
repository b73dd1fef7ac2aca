"""What stands in for a simulator: a user's table, as features and accepted-or-not labels."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from orchestrator.data.tables import match_columns, match_label, read_table
from orchestrator.task import InputError

from .settings import TableSettings

_RESERVED = ("status", "cost", "bound", "verified", "in_range")  # columns of a decision
_LABELS_SHOWN = 8


def read_labelled(settings: TableSettings) -> tuple[pd.DataFrame, np.ndarray, TableSettings]:
    """The features, which rows are accepted, and settings that say all without the file."""
    path = settings.path
    assert path is not None
    table = read_table(path)

    def columns(names: Iterable[str], key: str, among: Iterable[str] = table.columns) -> list[str]:
        header = list(among)
        found = match_columns(header, list(names), f"task.{key}: {path}")
        return [header[place] for place in found.values()]

    (label,) = columns([settings.label], "label")
    left_out = {label, *columns(settings.ignore, "ignore")}
    names = [name for name in table.columns if name not in left_out]
    _check_names(table, names, str(path))
    features = read_table(path, names)[names]
    accepted = _accepted(table[label], settings)

    bounds = {name: (float(features[name].min()), float(features[name].max())) for name in names}
    bounds |= zip(columns(settings.bounds, "bounds", names), settings.bounds.values(), strict=True)
    chosen = {key: columns(getattr(settings, key), key, names) for key in ("fixed", "integer")}
    if len(chosen["fixed"]) == len(names):
        raise InputError("task.fixed holds every feature, so there is nothing to decide")
    require_whole(features, chosen["integer"], f"{path}, ")
    complete = settings.model_copy(update={"path": None, "bounds": bounds, **chosen})
    return features, accepted, complete


def require_whole(rows: pd.DataFrame, names: Iterable[str], source: str = "") -> None:
    for name in names:
        for row, value in rows[name][rows[name] % 1 != 0].items():
            raise InputError(f"{source}row {row + 1}: {name} is {value:g}, not a whole number")


def _check_names(table: pd.DataFrame, names: list[str], source: str) -> None:
    if not names:
        raise InputError(f"{source} has no column left to use as a feature")
    advice = "or list it under task.ignore"
    for place, name in enumerate(table.columns, 1):
        if name not in names:
            continue
        if name in _RESERVED:
            raise InputError(f"{source}: a decision has its own {name!r}. Rename it, {advice}.")
        if name == f"column {place}":  # the reader's name for it
            raise InputError(f"{source}: {name!r} has no header. Give it one, {advice}.")
        if table[name].dtype.kind not in "biuf" and not _has_a_number(table[name]):
            raise InputError(f"{source}: {name!r} holds no numbers. Encode it as such, {advice}.")


def _has_a_number(cells: pd.Series) -> bool:
    """If so, the reader names the cells that are none."""
    return bool(cells.astype(str).str.match(r"\W*\d").any())


def _accepted(labels: pd.Series, settings: TableSettings) -> np.ndarray:
    gaps = labels.isna() | (labels.astype(str).str.strip() == "")
    if gaps.any():
        raise InputError(
            f"{settings.path}, row {gaps.argmax() + 1}: {labels.name} is empty. Delete the rows "
            f"without a label ({gaps.sum():,} in all), since they are not known to be rejected."
        )
    accepted = match_label(labels, settings.accept)
    if accepted.all() or not accepted.any():
        seen = labels.unique()
        shown = ", ".join(map(str, seen[:_LABELS_SHOWN])) + ", ..." * (len(seen) > _LABELS_SHOWN)
        raise InputError(
            f"{settings.path} has only one class: {'all' if accepted[0] else 'none'} of its "
            f"{len(labels):,} rows have {labels.name} = {settings.accept}. Its labels: {shown}"
        )
    return accepted
