"""A decision under several scenarios: a call for each, and in its row a set of columns for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

SCENARIO = "scenario"  # the simulator's input that numbers them, from 0


def scenarios_of(task: Any) -> tuple[str, ...]:
    """A task without any has one, with no name."""
    return getattr(task, "scenarios", ("",))


def periods_of(task: Any) -> int:
    return getattr(task, "periods", 1)


def in_scenario(column: str, scenario: str) -> str:
    return f"{column} ({scenario})" if scenario else column


def calls(points: pd.DataFrame, scenarios: Sequence[str]) -> pd.DataFrame:
    """Each point under each scenario in turn."""
    if len(scenarios) == 1 and not scenarios[0]:
        return points
    repeated = points.loc[points.index.repeat(len(scenarios))].reset_index(drop=True)
    return repeated.assign(**{SCENARIO: np.tile(np.arange(float(len(scenarios))), len(points))})


def under(checked: pd.DataFrame, scenario: str) -> pd.DataFrame:
    """The columns of one scenario, by their plain names."""
    suffix = in_scenario("", scenario)
    own = checked[[name for name in checked if name.endswith(suffix)]]
    return own.rename(columns=lambda name: name.removesuffix(suffix))
