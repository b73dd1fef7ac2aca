"""A radial feeder of any size, with a plant and a load at each home, and its optimum by SLSQP."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

_LATERALS, _BUSES_FOR_A_HOME = 3, 4
_HIGHEST_PU, _SWEEPS = 1.05, 12
EXPORT_KW, LOAD_KW = (0.0, 10.0), (0.2, 2.0)


def simulate(export_kw, load_kw):
    """A backward and forward sweep, in per unit of the homes' total rating. Laterals of unequal
    impedance share a transformer, and their cables taper."""
    homes = len(export_kw)
    base_kw, power = EXPORT_KW[1] * homes, np.zeros(homes * _BUSES_FOR_A_HOME, dtype=complex)
    power[_BUSES_FOR_A_HOME - 1 :: _BUSES_FOR_A_HOME] = np.multiply(load_kw, 1 + 0.3j) - export_kw
    power = power.reshape(_LATERALS, -1) / base_kw
    buses = power.shape[1]
    impedance = np.array([[0.3], [0.5], [0.9]]) * (1 + 0.6j) / buses
    voltage = np.ones_like(power)
    for _ in range(_SWEEPS):
        current = np.conj(power / voltage)[:, ::-1].cumsum(axis=1)[:, ::-1]
        voltage = 1.01 - (0.01 + 0.04j) * current[:, 0].sum() - (impedance * current).cumsum(axis=1)
    return {
        "voltage_pu": np.abs(voltage).ravel(),
        "loading": (np.abs(current) / np.linspace(0.22, 0.12, buses)).ravel(),
        "losses_kw": base_kw * float((impedance.real * np.abs(current) ** 2).sum()),
    }


def study(homes, simulations, **sections):
    task = {
        "kind": "custom",
        "simulator": {"function": f"{Path(__file__)}:simulate"},
        "accept": f"voltage_pu <= {_HIGHEST_PU} and loading <= 1",
        "decisions": {"export_kw": {"low": EXPORT_KW[0], "high": EXPORT_KW[1], "size": homes}},
        "instances": {"load_kw": {"low": LOAD_KW[0], "high": LOAD_KW[1], "size": homes}},
        "maximise": "sum(export_kw) - losses_kw",
    }
    budget, engine = {"simulations": simulations}, {"kind": "inline"}
    return {"name": f"homes-{homes}", "task": task, "budget": budget, "engine": engine, **sections}


def excess(export_kw, load_kw):
    """Of each limit, which holds where this is at most 0."""
    found = simulate(export_kw, load_kw)
    return np.append(found["voltage_pu"] / _HIGHEST_PU, found["loading"]) - 1


def gain(export_kw, load_kw):
    return np.sum(export_kw) - simulate(export_kw, load_kw)["losses_kw"]


def optimum(load_kw):
    found = minimize(
        lambda x: -gain(x, load_kw),
        load_kw,
        method="SLSQP",
        bounds=[EXPORT_KW] * len(load_kw),
        constraints={"type": "ineq", "fun": lambda x: -100 * excess(x, load_kw)},
        options={"maxiter": 300, "ftol": 1e-5},
    )
    return -found.fun


def columns(name, homes):
    return [f"{name}[{home}]" for home in range(homes)]
