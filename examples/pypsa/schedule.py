"""A day's schedule in PyPSA, without and with the feeder's AC limits.

orchestrator run study.yaml --out result
python schedule.py
"""

import logging

import numpy as np
import pandas as pd
import pypsa
from feeder import BUSES, KV, OHMS, PEAK_MVA, RATING_MVA

import orchestrator

HOURS = pd.RangeIndex(24, name="snapshot")
LOAD_SHARE = pd.Series(np.interp(HOURS, [0, 4, 8, 14, 19, 23], [0.5, 0.4, 0.8, 0.6, 1, 0.6]), HOURS)
PRICE = pd.Series(np.interp(HOURS, [0, 3, 8, 13, 19, 23], [50, 20, 90, 35, 140, 70]), HOURS)


def network():
    n = pypsa.Network()
    n.set_snapshots(HOURS)
    n.add("Carrier", "AC")
    n.add("Bus", ["grid", *BUSES], v_nom=KV)
    starts = ["grid", *BUSES[:-1]]
    n.add("Line", BUSES, bus0=starts, bus1=BUSES, r=OHMS.real, x=OHMS.imag, s_nom=RATING_MVA)
    load = np.outer(LOAD_SHARE, PEAK_MVA)
    n.add("Load", BUSES, bus=BUSES, p_set=load.real, q_set=load.imag)
    sun = np.maximum(np.sin((HOURS - 6) * np.pi / 13), 0)
    wind = np.interp(HOURS, [0, 5, 12, 23], [0.1, 0.05, 0.9, 0.4])
    n.add("Generator", "grid", bus="grid", p_nom=20, p_min_pu=-1, marginal_cost=PRICE)
    n.add("Generator", "solar", bus="farm", p_nom=8, p_max_pu=pd.Series(sun, HOURS))
    n.add("Generator", "wind", bus="hill", p_nom=5, p_max_pu=pd.Series(wind, HOURS))
    battery = {"efficiency_store": 0.95, "efficiency_dispatch": 0.95, "max_hours": 4}
    n.add("StorageUnit", "battery", bus="hill", p_nom=3, cyclic_state_of_charge=True, **battery)
    return n


def add_limits(n, snapshots):
    m = n.model
    power = m["Generator-p"]
    battery = m["StorageUnit-p_dispatch"] - m["StorageUnit-p_store"]
    inputs = {"solar_mw": power.sel(name="solar"), "wind_mw": power.sel(name="wind")}
    inputs |= {"battery_mw": battery.sel(name="battery"), "load_share": LOAD_SHARE}
    orchestrator.load_policy("result").add_to(m, inputs)


def schedule(extra_functionality=None):
    """The optimised network, after PyPSA's own AC power flow of each hour."""
    n = network()
    n.optimize(
        extra_functionality=extra_functionality,
        include_objective_constant=False,
        log_to_console=False,
    )
    n.optimize.fix_optimal_dispatch()
    n.pf()
    return n


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for title, n in {"linear": schedule(), "with limits": schedule(add_limits)}.items():
        voltage = n.buses_t.v_mag_pu
        broken = ((voltage < 0.95) | (voltage > 1.05)).any(axis=1).sum()
        print(
            f"{title}: cost {n.objective:.0f}, voltages from {voltage.min(axis=None):.4f} to "
            f"{voltage.max(axis=None):.4f} pu, {broken} hours outside the limits"
        )
