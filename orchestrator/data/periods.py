"""An instance of several periods: a row a period for users, and one wide row inside the loop."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from orchestrator.errors import InputError

PERIOD = "period"
_SHARED_OUT = ("cost", "objective", "bound")  # so that an instance's rows add up to its own


def in_period(name: str, period: int, periods: int) -> str:
    return name if periods == 1 else f"{name}@{period}"


def folded(rows: pd.DataFrame, columns: Sequence[str], periods: int) -> pd.DataFrame:
    """One row for each run of ``periods`` rows, which a column ``period`` must count through.

    >>> folded(pd.DataFrame({"period": [0, 1], "mw": [5, 7]}), ["mw"], 2).to_dict("records")
    [{'mw@0': 5, 'mw@1': 7}]
    """
    names = [name for name in columns if name != PERIOD or periods == 1]
    if periods == 1:
        return rows[names].reset_index(drop=True)
    if PERIOD in rows and len(rows):
        counted = rows[PERIOD].to_numpy()
        due = np.arange(len(rows)) % periods + (counted[0] == 1)
        for row in np.flatnonzero(counted != due)[:1]:
            raise InputError(
                f"row {row + 1}: period is {counted[row]:g}, and {due[row]} is due. An instance is "
                f"{periods} rows in order."
            )
    if len(rows) % periods:
        raise InputError(f"the last instance has {len(rows) % periods} of its {periods} rows")
    return pd.concat(
        [
            rows[names].iloc[period::periods].add_suffix(f"@{period}").reset_index(drop=True)
            for period in range(periods)
        ],
        axis=1,
    )


def unfolded(rows: pd.DataFrame, periods: int) -> pd.DataFrame:
    """A row for each period. What holds for the whole instance is repeated, or shared out."""
    if periods == 1:
        return rows
    rows, parts = rows.reset_index(drop=True), []
    whole = rows[[name for name in rows if not name.rpartition("@")[2].isdigit()]]
    whole = whole.assign(**{name: whole[name] / periods for name in _SHARED_OUT if name in whole})
    for period in range(periods):
        suffix = f"@{period}"
        own = rows[[name for name in rows if name.endswith(suffix)]]
        own = own.rename(columns=lambda name: name.rpartition("@")[0])
        place = pd.DataFrame({"instance": rows.index, PERIOD: period})
        parts.append(
            pd.concat([place, own, whole.drop(columns=own.columns, errors="ignore")], axis=1)
        )
    long = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return (
        long.assign(verified=long["verified"].eq(True).fillna(False).astype(bool))
        if "verified" in long
        else long
    )
