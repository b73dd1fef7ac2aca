"""The columns that we add to a table, and what becomes of a user's that have the same names."""

from collections.abc import Iterable

import pandas as pd

from orchestrator.data.features import MESSAGE, OUTCOME

OURS = (
    *("status", "cost", "bound", "objective", "in_range", "reference_cost"),
    *("verified", "margin", "simulations", OUTCOME, MESSAGE),
)
_OF_THE_SIMULATOR = " (simulator)"


def beside_ours(outputs: pd.DataFrame, taken: Iterable[str]) -> pd.DataFrame:
    """The simulator's outputs, with one named like a column of ours as "cost (simulator)"."""
    return outputs.rename(columns={name: name + _OF_THE_SIMULATOR for name in taken})


def as_labels(checked: pd.DataFrame) -> pd.DataFrame:
    """Checked rows with every output under its own name again, in place of our column."""
    own = {n: n.removesuffix(_OF_THE_SIMULATOR) for n in checked if n.endswith(_OF_THE_SIMULATOR)}
    return checked.drop(columns=list(own.values()), errors="ignore").rename(columns=own)
