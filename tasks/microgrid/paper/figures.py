"""The report's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.plots import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, new_figure
from orchestrator.report.exhibits import panels
from orchestrator.report.numbers import shown
from orchestrator.strategies.partitioned import Search
from orchestrator.task import Section

from ..model.day import Day
from ..model.methods import violations
from ..settings import HOURS
from ..simulator.limits import LIMITS

_METHODS = {"economic": GREY, "sensitivity": ORANGE, "tree": GREEN, "best": BLUE}
_UNITS = (BLUE, GREEN, ORANGE, SKY, RED, INK)
_EDGES = np.arange(HOURS + 1)


def schedule(day: Day, table: pd.DataFrame, method: str) -> Section:
    figure, (axes, prices) = new_figure(2, height_in=5, sharex=True, height_ratios=(3, 1))
    _, output, stored = day.split(table[list(day.space.names)].to_numpy(dtype=float))
    parts = [
        (f"DG {at + 1} (bus {unit.bus})", output[:, at], _UNITS[at % len(_UNITS)])
        for at, unit in enumerate(day.settings.generators)
    ]
    parts += [
        ("Storage", stored.sum(axis=1), PURPLE),
        ("Main grid", table["exchange_mw"], "#ccd2d9"),
    ]
    above, below = np.zeros(HOURS), np.zeros(HOURS)
    for label, mw, colour in parts:
        base = np.where(mw >= 0, above, below)
        bars = axes.bar(_EDGES[:-1] + 0.5, mw, 0.86, base, color=colour, label=label)
        for bar in bars:
            bar.sticky_edges.y.clear()
        above, below = above + np.maximum(mw, 0), below + np.minimum(mw, 0)
    axes.stairs(day.demand_mw, _EDGES, baseline=None, color=INK, lw=1.5, label="Net demand")
    axes.set(ylabel="Power (MW)")
    for label, colour in (("Buy", INK), ("Sell", GREY)):
        price = table[f"{label.lower()}_price"]
        prices.stairs(price, _EDGES, baseline=None, color=colour, lw=1.5, label=label)
    prices.set(ylabel="Price per MWh")
    _by_hour(prices)
    _legend(axes)
    _legend(prices)
    text = f"From “{method}”. Bars below zero are charging and sales."
    columns = [name for name in table if name.endswith("_mw") and name != "min_dg_mw"]
    return Section("Schedule", text, figure, table[["hour", *columns, "cost", "verified"]].round(4))


def storage(day: Day, tables: Mapping[str, pd.DataFrame]) -> Section:
    stores = day.settings.storage
    titles = [f"Storage {at} (bus {store.bus})" for at, store in enumerate(stores, start=1)]
    figure, grid = panels(titles, 3, "Hour", "Energy (MWh)")
    for at, (axes, store) in enumerate(zip(grid, stores, strict=True), start=1):
        for method, table in tables.items():
            level = np.r_[store.initial_mwh, table[f"storage_{at}_mwh"]]
            axes.plot(_EDGES, level, color=_METHODS[method], label=method)
        _by_hour(axes)
    _legend(grid[-1])
    return Section("Storage", "The energy held under each method's schedule.", figure)


def voltages(day: Day, tables: Mapping[str, pd.DataFrame]) -> Section:
    figure, grid = panels(tables, 3.2, "Hour", "Voltage (p.u.)")
    for axes, (method, table) in zip(grid, tables.items(), strict=True):
        dark = table["blackouts"].to_numpy(dtype=float) > 0
        low, high = (
            table[f"{end}_voltage_pu"].mask(dark).to_numpy(float) for end in ("min", "max")
        )
        axes.bar(_EDGES[:-1] + 0.5, high - low, 1, low, color=_METHODS[method], alpha=0.75)
        for hour in np.flatnonzero(dark):
            axes.axvspan(hour, hour + 1, color=INK, alpha=0.12, lw=0)
        for limit in (day.settings.min_voltage_pu, day.settings.max_voltage_pu):
            axes.axhline(limit, color=RED, lw=1, ls="--")
        if dark.any():
            axes.title.set_text(f"{method} ({shown(dark.sum())} h of blackout)")
        axes.use_sticky_edges = False
        _by_hour(axes, 6)
    text = (
        "From the lowest to the highest voltage, over all buses and scenarios. The dashed lines "
        "are the limits, and an hour in which some scenario has a blackout is shaded."
    )
    return Section("Voltage envelope", text, figure)


def scenarios(day: Day, plans: Mapping[str, np.ndarray]) -> Section:
    hours = {method: (violations(day, plan) > 1e-6).sum(axis=0) for method, plan in plans.items()}
    failing = {method: counts for method, counts in hours.items() if counts.any()}
    title, names = "Violations by scenario", day.feeder.scenarios
    if not failing:
        return Section(title, "No schedule breaks a limit in any scenario.")
    kinds = np.flatnonzero(sum(failing.values(), np.zeros(1)).any(axis=0))
    height_in = 1 + len(names) * (0.2 + 0.1 * len(kinds))
    figure, grid = panels(failing, height_in, "Hours", "")
    for axes, counts in zip(grid, failing.values(), strict=True):
        for place, kind in enumerate(kinds):
            at = np.arange(len(names)) - 0.4 + 0.8 * (place + 0.5) / len(kinds)
            colour = (INK, RED, ORANGE, PURPLE, SKY)[kind]
            axes.barh(at, counts[:, kind], 0.8 / len(kinds), color=colour, label=LIMITS[kind])
        axes.set(xlim=(0, HOURS), xticks=range(0, HOURS + 1, 6))
        axes.yaxis.grid(False)
    grid[0].set_yticks(range(len(names)), names)
    grid[0].invert_yaxis()
    _legend(grid[-1])
    text = "The hours in which each limit is broken."
    if clean := [method for method in plans if method not in failing]:
        text += f" None is broken by: {', '.join(clean)}."
    return Section(title, text, figure)


def effort(searches: Mapping[str, Sequence[Search[Any]]], economic_cost: float | None) -> Section:
    title = "Cost against simulator calls"
    if not any(search.ledger.feasible for found in searches.values() for search in found):
        return Section(title, "No run found a feasible schedule.")
    figure, axes = new_figure()
    for method, found in searches.items():
        for run, ledger in enumerate(s.ledger for s in found if s.ledger.feasible):
            calls = [*(step.simulations for step in ledger.improvements), ledger.simulations]
            costs = [*(step.cost for step in ledger.improvements), ledger.cost]
            style = {"label": method} if run == 0 else {"alpha": 0.35, "lw": 1}
            axes.step(
                calls, costs, "o-", where="post", markevery=[-1], color=_METHODS[method], **style
            )
    if economic_cost is not None:
        axes.axhline(economic_cost, color=GREY, ls="--", lw=1, label="economic")
    axes.set(xlabel="Hours simulated", ylabel="Cheapest feasible schedule", xlim=(0, None))
    _legend(axes)
    text = (
        "A call is one distinct hour, with all its scenarios. A line starts at the run's first "
        "feasible schedule, and the dot marks the run's end."
    )
    return Section(title, text, figure)


def _by_hour(axes: Any, every: int = 3) -> None:
    axes.set(xlabel="Hour", xlim=(0, HOURS), xticks=range(0, HOURS + 1, every))


def _legend(axes: Any) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9)
