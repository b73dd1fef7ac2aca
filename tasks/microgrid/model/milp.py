"""The scheduling MILP: one node, no losses, and the forecast as it stands.

Equations 3 to 18 of Spiegel and Strasser. With N the net demand, in each hour:

    minimise  Σ buy price · bought − sell price · sold + Σ cost · p
    Σ p + Σ (discharge − charge) + bought − sold = N,       Pmin · on <= p <= Pmax · on
    charge <= P · mode,   discharge <= P · (1 − mode),      e = e⁻ + η charge − discharge
    reserve:  Σ Pmax · on + Σ (discharge − charge) >= N
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..settings import HOURS, MicrogridSettings, Storage
from ..simulator.profiles import Profile


def build_model(
    settings: MicrogridSettings, profile: Profile, demand_mw: np.ndarray
) -> tuple[Any, list[list[Any]]]:
    """The model, and for each hour its terms for the states, outputs and storage powers."""
    units, rules, hours = settings.generators, settings.rules, range(HOURS)
    model = pyo.ConcreteModel()
    model.on = pyo.Var(hours, range(len(units)), domain=pyo.Binary)
    model.output = pyo.Var(hours, range(len(units)), bounds=lambda _, t, g: (0, units[g].max_mw))
    model.bought = pyo.Var(hours, bounds=(0, settings.exchange_limit_mw))
    model.sold = pyo.Var(hours, bounds=(0, settings.exchange_limit_mw))
    model.selling = pyo.Var(hours, domain=pyo.Binary)
    model.storage_alone = pyo.Var(hours, domain=pyo.Binary)
    model.storage = pyo.Block(range(len(settings.storage)))
    for number, store in enumerate(settings.storage):
        starts = 0 if number + 1 in rules.idle_storage else rules.max_charging_starts
        _add_storage(model.storage[number], store, starts)
    model.rows = pyo.ConstraintList()
    add, terms, costs = model.rows.add, [], []

    for t, demand in enumerate(demand_mw.tolist()):
        on, output = list(model.on[t, :]), list(model.output[t, :])
        stored = [block.discharge[t] - block.charge[t] for block in model.storage.values()]
        terms.append([*on, *output, *stored])
        for unit, state, mw in zip(units, on, output, strict=True):
            add(mw >= unit.min_mw * state)
            add(mw <= unit.max_mw * state)
            costs.append(unit.cost_per_mwh * mw)
        add(sum(output) + sum(stored) + model.bought[t] - model.sold[t] == demand)
        buy, sell = float(profile.buy_price[t]), float(profile.sell_price[t])
        costs.append(buy * model.bought[t] - sell * model.sold[t])
        if sell > buy:  # otherwise buying in order to sell never pays
            add(model.bought[t] <= settings.exchange_limit_mw * (1 - model.selling[t]))
            add(model.sold[t] <= settings.exchange_limit_mw * model.selling[t])
        if rules.reserve:
            _add_reserve(model, settings, t, demand)
    for rule in rules.must_run:
        for t in rule.hours:
            add(model.on[t, rule.generator - 1] == 1)
            add(model.output[t, rule.generator - 1] >= rule.min_mw)
    model.cost = pyo.Objective(expr=sum(costs))
    return model, terms


def _add_storage(block: Any, store: Storage, max_starts: int | None) -> None:
    hours, fill_mwh = range(HOURS), store.capacity_mwh / store.efficiency
    # A unit that may not charge cannot discharge either, since it ends the day as it began.
    power_mw = 0.0 if max_starts == 0 else store.power_mw
    most_in, most_out = min(power_mw, fill_mwh), min(power_mw, store.capacity_mwh)
    block.charge = pyo.Var(hours, bounds=(0, most_in))
    block.discharge = pyo.Var(hours, bounds=(0, most_out))
    block.energy = pyo.Var(hours, bounds=(0, store.capacity_mwh))
    block.charging = pyo.Var(hours, domain=pyo.Binary)
    block.rows = pyo.ConstraintList()
    add, mode = block.rows.add, block.charging
    for t in hours:
        before = block.energy[t - 1] if t else store.initial_mwh
        add(block.energy[t] == before + store.efficiency * block.charge[t] - block.discharge[t])
        add(block.charge[t] <= most_in * mode[t])
        add(block.discharge[t] <= most_out * (1 - mode[t]))
    add(block.energy[HOURS - 1] == store.initial_mwh)

    if max_starts == 1 and not store.initial_mwh:
        # An empty store has nothing to give before it charges, so its mode only ever falls, and
        # it is filled at most once. Said this way, the relaxation is far tighter.
        for t in hours:
            add(sum(block.charge[later] for later in hours[t:]) <= fill_mwh * mode[t])
            given = sum(block.discharge[earlier] for earlier in hours[: t + 1])
            add(given <= store.capacity_mwh * (1 - mode[t]))
            if t:
                add(mode[t] <= mode[t - 1])
    elif max_starts:
        block.start = pyo.Var(hours, bounds=(0, 1))
        for t in hours:
            add(block.start[t] >= mode[t] - (mode[t - 1] if t else 0))
        add(sum(block.start.values()) <= max_starts)


def _add_reserve(model: Any, settings: MicrogridSettings, t: int, demand_mw: float) -> None:
    add, units = model.rows.add, list(zip(settings.generators, model.on[t, :], strict=True))
    discharges = [block.discharge[t] for block in model.storage.values()]
    charge = sum(block.charge[t] for block in model.storage.values())
    add(sum(u.max_mw * on for u, on in units) + sum(discharges) - charge >= demand_mw)
    if demand_mw <= 0:
        return
    # The rest is implied for whole states. It keeps the relaxation from covering the demand with
    # a fraction of a generator, and gives the solver one branch for "storage alone".
    add(sum(min(u.max_mw, demand_mw) * on for u, on in units) + sum(discharges) >= demand_mw)
    alone = model.storage_alone[t]
    add(alone + sum(on for _, on in units) >= 1)
    for _, on in units:
        add(alone + on <= 1)
    add(sum(discharges) >= demand_mw * alone)
    missing_mw = demand_mw - sum(discharge.ub for discharge in discharges)
    for discharge in discharges:
        add(discharge >= (missing_mw + discharge.ub) * alone)
