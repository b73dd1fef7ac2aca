"""A made-up 20 kV feeder and its AC power flow. Any other tool may stand in for `simulate`.

grid --- town --- farm --- hill
                  solar    wind, battery
"""

import numpy as np

KV, RATING_MVA = 20, 12
BUSES = ["town", "farm", "hill"]
OHMS = np.array([4, 6, 5]) * (0.3 + 0.35j)  # of the line that ends at each bus
PEAK_MVA = np.array([4.0, 1.5, 0.0]) * (1 + 0.3j)


def simulate(solar_mw, wind_mw, battery_mw, load_share):
    """A backward and forward sweep."""
    drawn = load_share * PEAK_MVA - np.array([0, solar_mw, wind_mw + battery_mw])
    voltage = np.ones(len(BUSES), dtype=complex)
    for _ in range(100):
        current = np.cumsum(np.conj(drawn / voltage)[::-1])[::-1]
        before, voltage = voltage, 1 - np.cumsum(OHMS / KV**2 * current)
        if np.abs(voltage - before).max() < 1e-12:
            return {
                "converged": True,
                "voltage_pu": dict(zip(BUSES, np.abs(voltage), strict=True)),
                "loading": dict(zip(BUSES, np.abs(current) / RATING_MVA, strict=True)),
                "losses_mw": np.abs(current) ** 2 @ OHMS.real / KV**2,
            }
    return {"converged": False}
