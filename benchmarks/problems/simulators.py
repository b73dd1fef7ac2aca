"""Small simulators, each with a trait that a real one may have."""

import numpy as np


def _radial(load, impedance, source=1.0):
    """Voltages and currents along a chain of buses, or None where the power flow collapses."""
    voltage = np.full(len(load), complex(source))
    for _ in range(400):
        current = np.cumsum(np.conj(load / voltage)[::-1])[::-1]
        before, voltage = voltage, source - np.cumsum(impedance * current)
        if np.abs(voltage - before).max() < 1e-11:
            return voltage, current
    return None


def taps(tap, bank, solar_3_mw, solar_6_mw, solar_8_mw, solar_8_mvar, load_share):
    load = np.full(8, load_share * (0.5 + 0.25j))
    load[[2, 5, 7]] -= [solar_3_mw, solar_6_mw, solar_8_mw + 1j * solar_8_mvar]
    load[4] -= 0.5j * bank
    voltage, current = _radial(load, 0.004 + 0.006j, 1 + 0.0125 * tap)
    return {
        "voltage_pu": {f"bus_{bus}": abs(v) for bus, v in enumerate(voltage, 1)},
        "current_pu": np.abs(current),
        "losses_mw": 0.004 * np.sum(np.abs(current) ** 2),
    }


def collapse(local_mw, local_mvar, load_mw):
    """Voltage collapse comes before the measured limit. Only the reference looks at ``room``."""
    p, q, r, x = load_mw - local_mw, 0.3 * load_mw - local_mvar, 0.04, 0.12
    half = 0.5 - r * p - x * q
    room = half - np.hypot(r, x) * np.hypot(p, q)
    if room < 0:
        return {"converged": False, "room": room}
    voltage = np.sqrt(half + np.sqrt(room * (2 * half - room)))
    return {"converged": True, "room": room, "current_pu": np.hypot(p, q) / voltage}


def shedding(reserve_mw, inertia_s, infeed_mw, damping):
    """Nothing is shed until the nadir passes a relay, and never more than 60 MW."""
    dip_hz = 50 * infeed_mw**2 / (80 * inertia_s * (reserve_mw + 40 * damping) * 5)
    return {"shed_mw": float(np.clip(90 * (dip_hz - 0.8), 0, 60)), "dip_hz": dip_hz}


def resonance(gain, lead, strength):
    """Two separate regions are damped well enough, and the cheaper one is not always open."""
    low = 0.09 * strength * np.exp(-((gain - 0.25) ** 2 + (lead - 0.3) ** 2) / 0.05)
    high = 0.1 * np.exp(-((gain - 0.75) ** 2 + (lead - 0.7) ** 2) / 0.08)
    return {"damping": low + high}


def quiet(**point):
    return taps(tap=-1, bank=0, **point)


def noisy(**point):
    """As ``taps``, by a solver with a loose tolerance."""
    rng = np.random.default_rng(abs(hash(tuple(map(float, point.values())))))
    out = quiet(**point)
    voltages = np.array(list(out["voltage_pu"].values())) + rng.normal(0, 1e-4, 8)
    return out | {"voltage_pu": voltages, "losses_mw": out["losses_mw"] + rng.normal(0, 1e-3)}


def large(**point):
    """A chain of 500 buses with 20 plants and 10 load areas: 50 inputs and 1,000 limits."""
    load = np.repeat([point[f"area_{area}"] for area in range(10)], 50) * (0.008 + 0.003j)
    load[24::25] -= [point[f"p_{plant}"] + 1j * point[f"q_{plant}"] for plant in range(20)]
    voltage, current = _radial(load, 6e-5 + 8e-5j)
    rating = np.linspace(5.5, 0.8, 500)
    losses_mw = 6e-5 * np.sum(np.abs(current) ** 2)
    return {
        "voltage_pu": np.abs(voltage),
        "loading": np.abs(current) / rating,
        "losses_mw": losses_mw,
    }
