"""Independent instances: uniform in their ranges, or from the user's function."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from orchestrator.contract.calls import Input, require_whole, spread_out
from orchestrator.data.tables import conform
from orchestrator.errors import InputError
from orchestrator.simulators.settings import Code
from orchestrator.simulators.user_code import call_user
from orchestrator.simulators.user_files import UserFiles


def in_ranges(unit: np.ndarray, inputs: Mapping[str, Input]) -> pd.DataFrame:
    """Points of the unit cube in the inputs' units. Each whole number gets an equal slice."""
    columns = {}
    for shares, (name, item) in zip(unit.T, inputs.items(), strict=True):
        values = item.low + shares * (item.high - item.low + item.integer)
        columns[name] = np.minimum(np.floor(values) if item.integer else values, item.high)
    return pd.DataFrame(columns, index=range(len(unit)))


def drawn_by(
    draw: Code,
    files: UserFiles,
    inputs: Mapping[str, Input],
    count: int,
    periods: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The user's table of ``count`` instances, if it is what the study declares."""
    source, drawn = f"the table of {draw}", call_user(draw, files, count, rng)
    if isinstance(drawn, dict):  # a vector may come as one array, with a column for each element
        drawn = pd.DataFrame(spread_out(inputs.values(), drawn, lambda v: np.asarray(v).T))
    drawn = conform(drawn, list(inputs), source)
    if len(drawn) != count * periods:
        raise InputError(
            f"{source} has {len(drawn):,} rows, and {count * periods:,} were asked for"
        )
    for name, item in inputs.items():
        for value in drawn[name][~drawn[name].between(item.low, item.high)]:
            raise InputError(f"{source} has {name} = {value:g}, outside its range")
    require_whole(drawn, inputs.values())
    return drawn[list(inputs)].reset_index(drop=True)


def with_normal(
    rows: pd.DataFrame, inputs: Iterable[Input], rng: np.random.Generator
) -> pd.DataFrame:
    """With a fresh outcome of each normal unknown, which is cut off at the ends of its range."""
    from scipy.special import ndtr, ndtri  # slow to import, and deciding never needs it

    columns = {}
    for item in inputs:
        if item.sd is not None:
            low, high = ndtr((np.array([item.low, item.high]) - item.mean) / (item.sd or 1.0))
            columns[item.name] = item.mean + item.sd * ndtri(rng.uniform(low, high, len(rows)))
    return pd.concat([rows, pd.DataFrame(columns, rows.index)], axis=1) if columns else rows
