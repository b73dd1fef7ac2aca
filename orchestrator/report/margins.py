"""The margin trials: cost against failure rate, and test error beside control error."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from orchestrator.contract.findings import Section
from orchestrator.plots import BLUE, GREEN, GREY, INK, RED, new_figure
from orchestrator.report.evidence import MarginTrial
from orchestrator.report.numbers import percent, shown
from orchestrator.report.sense import Sense


def trade_off(trials: Sequence[MarginTrial], max_failure_rate: float, sense: Sense) -> Section:
    exact = any(trial.cost_gap_percent is not None for trial in trials)
    cost_label = "Cost above the exact optimum (%)" if exact else f"Mean {sense.noun}"
    costs = [
        _number(trial.cost_gap_percent) if exact else sense.sign * _number(trial.mean_cost)
        for trial in trials
    ]
    rates = [100 * trial.failure_rate for trial in trials]
    margins = [trial.margin for trial in trials]
    target = 100 * max_failure_rate

    figure, grid = new_figure(1, 3, height_in=3.7)
    by_rate, by_cost, front = grid
    _series(by_rate, trials, margins, rates, RED)
    _series(by_cost, trials, margins, costs, BLUE)
    _series(front, trials, rates, costs, INK)
    by_rate.axhline(target, color=GREY, linestyle="--", linewidth=1, label="Target")
    front.axvline(target, color=GREY, linestyle="--", linewidth=1)
    by_rate.set(xlabel="Margin ε", ylabel="Failure rate (%)")
    by_cost.set(xlabel="Margin ε", ylabel=cost_label)
    front.set(xlabel="Failure rate (%)", ylabel=cost_label)
    for axes in (by_rate, by_cost):
        _scale(axes, "x", margins)
    _scale(by_rate, "y", [*rates, target, 0])
    _scale(front, "x", [*rates, target, 0])
    for axes in (by_cost, front):
        _scale(axes, "y", costs)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)

    text = (
        "A wider margin keeps decisions further from the learned boundary, at a higher cost; one "
        "that is too wide leaves instances with no decision. Each point is a trial on "
        f"{shown(trials[0].instances)} calibration instances, none of them the certificate's."
    )
    if not _one_surrogate(trials):
        text += " The trials also differ in hyperparameters, so they lie on no single curve."
    if exact:
        text += " The cost is that of the decisions that the simulator confirms."
    title = f"{sense.noun.capitalize()} against failure rate"
    return Section(title, text, figure, _table(trials, sense))


def errors(trials: Sequence[MarginTrial]) -> Section:
    margins = [trial.margin for trial in trials]
    control = [100 * trial.failure_rate for trial in trials]
    test = [100 * trial.test_error for trial in trials]
    figure, axes = new_figure(height_in=3.4)
    if not _one_surrogate(trials):
        axes.vlines(margins, test, control, color="#c5cad1", linewidth=1)
    _series(axes, trials, margins, control, RED, "Control error: instances that fail")
    _series(axes, trials, margins, test, BLUE, "Test error: rows misclassified", marker="s")
    axes.set(xlabel="Margin ε", ylabel="Error (%)")
    _scale(axes, "x", margins)
    _scale(axes, "y", [*control, *test, 0])
    if not any([*control, *test]):  # Matplotlib would centre the zeros, over negative errors
        axes.set_ylim(-0.05, 1)
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize=9)

    narrowest = min(trials, key=lambda trial: trial.margin)
    text = (
        "Test error is measured on held-out rows, and control error on the optimiser's decisions. "
        "The optimiser seeks out the boundary, where the surrogate is least sure, so the first "
        f"says little about the second. At the smallest margin, {_compared(narrowest)}."
    )
    for trial in trials:
        if trial.chosen and trial is not narrowest:
            text += f" At the chosen one, {_compared(trial)}."
    return Section("Test error and control error", text, figure)


def _compared(trial: MarginTrial) -> str:
    return (
        f"{shown(trial.margin)}, test error is {percent(100 * trial.test_error)} and control error "
        f"{percent(100 * trial.failure_rate)}"
    )


def _one_surrogate(trials: Sequence[MarginTrial]) -> bool:
    return all(trial.params == trials[0].params for trial in trials)


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _series(
    axes: Any,
    trials: Sequence[MarginTrial],
    x: Sequence[float],
    y: Sequence[float],
    colour: str,
    label: str | None = None,
    marker: str = "o",
) -> None:
    """One point a trial, joined in order of margin if only the margin differs."""
    order = sorted(range(len(trials)), key=lambda i: trials[i].margin)
    axes.plot(
        [x[i] for i in order],
        [y[i] for i in order],
        linestyle="-" if _one_surrogate(trials) else "",
        linewidth=1.2,
        marker=marker,
        markersize=4.5,
        color=colour,
        label=label,
    )
    named = any(line.get_label() == "Chosen" for a in axes.figure.axes for line in a.lines)
    ring = {"markersize": 12, "fillstyle": "none", "markeredgewidth": 1.8, "color": GREEN}
    for i, trial in enumerate(trials):
        if trial.chosen:
            axes.plot(x[i], y[i], "o", label=None if named else "Chosen", **ring)


def _scale(axes: Any, which: str, values: Sequence[float]) -> None:
    """Logarithmic where the values span decades, with a linear stretch if they reach 0."""
    finite = [value for value in values if math.isfinite(value)]
    # Below this a value is the solver's noise, and would add empty decades.
    noise = 1e-6 * max(map(abs, finite), default=0)
    sizes = [abs(value) for value in finite if abs(value) > noise]
    axis, set_scale = getattr(axes, f"{which}axis"), getattr(axes, f"set_{which}scale")
    if not sizes or max(sizes) < 50 * min(sizes):
        axis.get_major_locator().set_params(nbins=6)
    elif min(finite) > noise:
        set_scale("log")
    else:
        decade = 10.0 ** math.floor(math.log10(min(sizes)))
        set_scale("symlog", linthresh=decade, linscale=0.7)
    if axis.get_scale() != "linear":
        axis.set_major_formatter(lambda value, _: _tick(value))
        axis.set_minor_formatter("")
    axes.margins(0.07)


def _tick(value: float) -> str:
    """Short, so that the labels of five decades fit under a third of the page."""
    return f"{value:.0e}".replace("e-0", "e-") if 0 < abs(value) < 0.01 else f"{value:g}"


def _table(trials: Sequence[MarginTrial], sense: Sense) -> pd.DataFrame:
    keys = sorted({key for trial in trials for key in trial.params})
    varied = [key for key in keys if len({str(trial.params.get(key)) for trial in trials}) > 1]
    rows = [
        {
            "Trial": trial.number,
            "Margin": trial.margin,
            "Failure rate (%)": 100 * trial.failure_rate,
            "Rejected": trial.violations,
            "No decision": trial.unsolved,
            f"Mean {sense.noun}": sense.sign * _number(trial.mean_cost),
            "Cost gap (%)": _number(trial.cost_gap_percent),
            "Test error (%)": 100 * trial.test_error,
            **{key: trial.params.get(key) for key in varied},
            "": "chosen" if trial.chosen else "",
        }
        for trial in sorted(trials, key=lambda trial: trial.margin)
    ]
    return pd.DataFrame(rows).dropna(axis="columns", how="all")
