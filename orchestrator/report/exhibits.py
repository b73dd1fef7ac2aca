"""The kinds of table and figure that several studies put in their reports."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from orchestrator.plots import GREY, new_figure


def tabled(records: Any, titles: Mapping[str, str]) -> pd.DataFrame:
    """The chosen figures of each record, under their titles.

    >>> list(tabled([{"cost": 2.0, "rounds": 3}], {"cost": "Cost (€)"}))
    ['Cost (€)']
    """
    return pd.DataFrame(records)[list(titles)].rename(columns=titles).reset_index(drop=True)


def panels(titles: Iterable[str], height_in: float, xlabel: str, ylabel: str) -> tuple[Any, Any]:
    """A figure and its axes, one for each title, side by side on one vertical scale."""
    names = list(titles)
    figure, (row,) = new_figure(1, len(names), height_in=height_in, sharey=True, squeeze=False)
    for axes, name in zip(row, names, strict=True):
        axes.set_title(name, fontsize=10)
        axes.set_xlabel(xlabel)
    row[0].set_ylabel(ylabel)
    return figure, row


def mark_margin(axes: Any, margin: float, ylabel: str, *, named: bool = True) -> None:
    """Make these the axes of a plot against the margin, with a line at the policy's."""
    label = "The policy's margin" if named else None
    axes.axvline(margin, color=GREY, linestyle="--", linewidth=1, label=label)
    axes.set(xlabel="Margin ε", ylabel=ylabel)
