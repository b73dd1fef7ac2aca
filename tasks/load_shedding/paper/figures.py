"""The report's plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from orchestrator.plots import BLUE, GREY, INK, new_figure
from orchestrator.report.exhibits import panels
from orchestrator.report.numbers import percent, shown
from orchestrator.task import Section

from ..model.scheduling import split_days
from ..simulator.frequency import FrequencySimulator
from ..simulator.system import Fleet
from .comparison import Outcome
from .estimation import TITLES, Estimation

_DAYS_SHOWN = 4
_LABELS = {
    "inertia_mws": "Inertia",
    "gain_mw_per_pu": "Governor gain",
    "lost_mw": "Lost power",
    "reserve_mw": "Reserve",
    "shed_mw": "Shed load",
}


def schedules(fleet: Fleet, outcomes: Mapping[str, Outcome]) -> Section:
    days = {name: split_days(outcome.hours) for name, outcome in outcomes.items()}
    count = len(days["baseline"])
    drawn = min(count, _DAYS_SHOWN)
    figure, grid = new_figure(
        len(days) + 1,
        drawn,
        height_in=1.75 * len(days) + 2.6,
        sharex="col",
        sharey="row",
        squeeze=False,
    )
    for at, name in enumerate(days):
        grid[at, 0].set_ylabel(f"{name} (MW)")
        for column, day in enumerate(days[name][:drawn]):
            _stack(grid[at, column], fleet, day)
            grid[0, column].set_title(day["day"].iloc[0], fontsize=10)
            grid[-1, column].plot(
                day["hour"], day["shed_mw"], drawstyle="steps-mid", lw=_width(at, 0.5), label=name
            )
            grid[-1, column].set_xlabel("Hour")
    grid[-1, 0].set(ylabel="Shed (MW)", ylim=(0, None))
    style = {"frameon": False, "fontsize": 9}
    units, methods = (grid[row, 0].get_legend_handles_labels() for row in (0, -1))
    figure.legend(*units, loc="outside upper center", ncols=6, **style)
    figure.legend(*methods, loc="outside lower center", ncols=len(days), **style)
    text = (
        "Each unit's output under the demand; renewables fill the space between. The last row adds "
        "up the simulated shedding over each hour's outages."
    )
    if drawn < count:
        text += f" These are the first {shown(drawn)} of {shown(count)} days."
    return Section("The schedules", text, figure)


def _width(position: int, step: float) -> float:
    """Later lines are thinner, so that equal ones stay visible."""
    return 1 + step * max(3 - position, 0)


def _stack(axes: Any, fleet: Fleet, day: Any) -> None:
    from matplotlib import colormaps

    edges, below = np.arange(len(day) + 1) + 0.5, np.zeros(len(day))
    for unit, column in enumerate(fleet.columns):
        above, colour = below + day[column].to_numpy(), colormaps["tab20"](unit)
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, label=f"Unit {unit + 1}")
        below = above
    axes.stairs(day["demand_mw"], edges, baseline=None, color=INK, label="Demand")


def worst_outages(simulator: FrequencySimulator, outcomes: Mapping[str, Outcome]) -> Section:
    figure, (left, right) = new_figure(1, 2)
    for at, (name, outcome) in enumerate(outcomes.items()):
        worst = outcome.outages.nsmallest(1, "nadir_hz")
        hour, trace = outcome.hours.iloc[worst.index[0]], simulator.trace(worst)
        unit = shown(worst["lost_unit"].iloc[0])
        label = f"{name}: unit {unit}, {hour['day']}, hour {shown(hour['hour'])}"
        left.plot(trace["time_s"], trace["frequency_hz"], lw=_width(at, 0.9))
        right.plot(trace["time_s"], trace["shed_mw"], lw=_width(at, 0.9), label=label)
    left.set(xlabel="Time after the trip (s)", ylabel="Frequency (Hz)")
    right.set(xlabel="Time after the trip (s)", ylabel="Shed load (MW)")
    right.legend(frameon=False, fontsize=9, loc="lower right")
    return Section("Frequency traces", "Each method's outage with the lowest nadir.", figure)


def correlations(estimation: Estimation) -> Section:
    matrix = estimation.rows[list(_LABELS)].corr().to_numpy()
    figure, axes = new_figure(height_in=2.8)
    axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    _cells(axes, list(_LABELS.values()), matrix.round(2), abs(matrix) > 0.6)
    return Section("Correlations", "Pearson's, over the paper's set.", figure)


def histogram(estimation: Estimation) -> Section:
    shed = estimation.rows["shed_mw"]
    figure, axes = new_figure(height_in=2.8)
    axes.hist(shed[shed > 0], bins=75, range=(0, shed.max() or 1), color=BLUE)
    axes.set(xlabel="Shed load (MW)", ylabel="Outages")
    text = (
        f"Left out are the {percent(100 * (shed == 0).mean())} of the paper's set that shed "
        "nothing. The rest fall in clusters, since the relays open whole blocks."
    )
    return Section("Histogram of the shed load", text, figure)


def confusion(estimation: Estimation) -> Section:
    figure, grid = panels(TITLES.values(), 2.7, "Predicted", "Simulated")
    for axes, model in zip(grid, TITLES, strict=True):
        counts = estimation.confusion(model)
        axes.imshow(counts, cmap="Blues", vmin=0, aspect="auto")
        _cells(axes, ["No shedding", "Shedding"], counts, counts > counts.max() / 2)
    text = "On the test rows of all splits. Only a prediction of exactly 0 counts as no shedding."
    return Section("Confusion matrices", text, figure)


def _cells(axes: Any, labels: list[str], values: np.ndarray, dark: np.ndarray) -> None:
    axes.grid(False)
    axes.set_xticks(range(len(labels)), labels)
    axes.set_yticks(range(len(labels)), labels)
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if dark[row, column] else INK
        axes.text(column, row, shown(value), ha="center", va="center", color=colour, fontsize=10)


def residuals(estimation: Estimation) -> Section:
    labels = "Simulated shed load (MW)", "Predicted less simulated (MW)"
    figure, grid = panels(TITLES.values(), 3.1, *labels)
    for axes, model in zip(grid, TITLES, strict=True):
        points = np.unique([estimation.test["shed_mw"], estimation.errors(model)], axis=1)
        axes.scatter(*points, s=7, alpha=0.35, linewidths=0, color=BLUE)
        axes.axhline(0, color=GREY, lw=0.8)
    return Section("Residuals", "On the test rows of all splits, with copies drawn once.", figure)
