"""Training rows, from Algorithm 1 of Rajabdorri et al.: the cheapest dispatches of each total."""

import numpy as np
import pandas as pd

from orchestrator.runtime.asking import Asking
from orchestrator.task import InputError

from ..settings import DispatchSettings
from ..simulator.frequency import outages
from ..simulator.system import Fleet, others
from .commitments import TOLERANCE_MW, every_commitment, within_rocof

_TIE = 1e-6  # costs this close count as equal


def cheapest_dispatches(fleet: Fleet, settings: DispatchSettings, reserve: bool) -> np.ndarray:
    """Dispatches × units, in MW, within the critical RoCoF and, if asked, with full N-1 reserve.

    Within one commitment the RoCoF caps each unit, and the reserve caps the total. So each
    commitment is extended a unit at a time, and a partial dispatch is dropped as soon as even its
    cheapest completion could not join the cheapest found so far.
    """
    totals_mw = settings.step_mw * np.arange(_steps(settings.high_mw, settings) + 1)
    # For each total, the cost that a dispatch must not exceed.
    bar = np.where(totals_mw >= settings.low_mw - TOLERANCE_MW, np.inf, -np.inf)
    levels, costs = np.empty((0, len(fleet)), dtype=int), np.empty(0)
    commitments = every_commitment(fleet, ordered=False)
    commitments = commitments[
        within_rocof(fleet, commitments)
        & (fleet.caps(commitments).sum(axis=1) >= settings.low_mw - TOLERANCE_MW)
        & (commitments @ fleet.min_mw <= settings.high_mw + TOLERANCE_MW)
    ]
    for on in commitments[np.argsort(commitments @ fleet.running_cost[:, 0], kind="stable")]:
        firm_mw = others(on * fleet.max_mw).min() if reserve else np.inf
        allowed = np.where(totals_mw <= firm_mw + TOLERANCE_MW, bar, -np.inf)
        more_levels, more_costs = _extend(fleet, on, allowed, settings)
        if len(more_costs):
            levels, costs = np.vstack([levels, more_levels]), np.append(costs, more_costs)
            kept, reached = _cheapest(levels.sum(axis=1), costs, settings.keep, len(bar))
            levels, costs, bar = levels[kept], costs[kept], np.minimum(bar, reached)
    return settings.step_mw * levels[np.lexsort([*levels.T, levels.sum(axis=1)])]


def _steps(mw: float, settings: DispatchSettings) -> int:
    return int(np.floor((mw + TOLERANCE_MW) / settings.step_mw))


def _extend(
    fleet: Fleet, on: np.ndarray, bar: np.ndarray, settings: DispatchSettings
) -> tuple[np.ndarray, np.ndarray]:
    """The levels and costs of one commitment's dispatches that pass the bar of their total."""
    levels, costs = np.zeros((1, len(fleet)), dtype=int), np.zeros(1)
    caps, stages = fleet.caps(on), []
    for unit in np.flatnonzero(on):
        least = max(1, -_steps(-fleet.min_mw[unit], settings))
        own = np.arange(least, _steps(caps[unit], settings) + 1)
        price = np.polyval(fleet.running_cost[unit, ::-1], own * settings.step_mw)
        padded = np.append(bar, np.full(own.max(initial=0), -np.inf))
        stages.append((unit, own, price, padded))
        # The bar for a partial sum that still lacks this unit.
        bar = np.max(padded[np.arange(len(bar))[:, None] + own] - price, axis=1, initial=-np.inf)
    for unit, own, price, padded in reversed(stages):
        extended = costs[:, None] + price
        parent, choice = np.nonzero(extended <= padded[levels.sum(axis=1)[:, None] + own])
        levels, costs = levels[parent], extended[parent, choice]
        levels[:, unit] = own[choice]
        if len(costs) > settings.keep:
            kept, _ = _cheapest(levels.sum(axis=1), costs, settings.keep, len(bar))
            levels, costs = levels[kept], costs[kept]
    return levels, costs


def _cheapest(
    totals: np.ndarray, costs: np.ndarray, keep: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are among the ``keep`` cheapest of their total, and each total's bar."""
    counts = np.bincount(totals, minlength=size)
    full, bar = counts >= keep, np.full(size, np.inf)
    last = (np.cumsum(counts) - counts + keep - 1)[full]
    bar[full] = costs[np.lexsort([costs, totals])[last]] + _TIE
    return costs <= bar[totals], bar


def paper_rows(fleet: Fleet, settings: DispatchSettings) -> Asking[pd.DataFrame]:
    """Every outage of the dispatches with full reserve, labelled. Demand is their generation."""
    dispatches = _require(cheapest_dispatches(fleet, settings, reserve=True), settings)
    points = outages(fleet, dispatches, dispatches.sum(axis=1).round(9)).reset_index(drop=True)
    labels = yield _canonical(fleet, points)
    return labels.assign(**points)


def scheduling_rows(
    fleet: Fleet, settings: DispatchSettings, count: int, rng: np.random.Generator
) -> Asking[pd.DataFrame]:
    """Outages as a schedule may have them: short of reserve, between levels, with renewables."""
    secure = _require(cheapest_dispatches(fleet, settings, reserve=True), settings)
    cheap = cheapest_dispatches(fleet, settings, reserve=False)
    dispatches = np.unique(np.vstack([secure, cheap]), axis=0)
    dispatch, unit = np.nonzero(dispatches)
    drawn = rng.choice(len(unit), count, replace=count > len(unit))
    outputs = dispatches[dispatch[drawn]]
    moved = outputs + rng.uniform(-settings.step_mw, settings.step_mw, outputs.shape)
    outputs = (outputs > 0) * np.clip(moved, fleet.min_mw, fleet.max_mw)
    demand = outputs.sum(axis=1) + rng.uniform(0, settings.renewables_mw, count)
    points = pd.DataFrame(outputs, columns=fleet.columns)
    return (yield points.assign(demand_mw=demand, lost_unit=unit[drawn] + 1.0))


def _require(dispatches: np.ndarray, settings: DispatchSettings) -> np.ndarray:
    if not len(dispatches):
        raise InputError(
            f"task.dispatches: no dispatch of {settings.low_mw:g} to {settings.high_mw:g} MW, in "
            f"steps of {settings.step_mw:g} MW, has full reserve within the critical RoCoF. "
            "Set low_mw, high_mw and step_mw to suit the units"
        )
    return dispatches


def _canonical(fleet: Fleet, points: pd.DataFrame) -> pd.DataFrame:
    """The same outages with interchangeable units in one order, so that copies share a label."""
    outputs = points[fleet.columns].to_numpy(copy=True)
    lost = points["lost_unit"].to_numpy(dtype=int) - 1
    for group in map(np.array, fleet.groups):
        rank = np.where(group == lost[:, None], -np.inf, -outputs[:, group])
        outputs[:, group] = np.take_along_axis(outputs[:, group], np.argsort(rank), axis=1)
        lost[np.isin(lost, group)] = group[0]
    return points.assign(**dict(zip(fleet.columns, outputs.T, strict=True)), lost_unit=lost + 1.0)
