"""A small feeder whose calls sleep, with a heavy tail, and note when they ran."""

import os
import time
from pathlib import Path

import numpy as np

MEAN_OF_TAIL = 0.05 * (1 + np.log(20))  # of min(1, 0.05 / U), for a uniform U


def simulate(solar_3_mw, solar_6_mw, solar_8_mw, solar_8_mvar, load_share):
    start, point = time.time(), (solar_3_mw, solar_6_mw, solar_8_mw, solar_8_mvar, load_share)
    load = np.full(8, load_share * (0.5 + 0.25j))
    load[[2, 5, 7]] -= [solar_3_mw, solar_6_mw, solar_8_mw + 1j * solar_8_mvar]
    voltage = np.ones(8, dtype=complex)
    for _ in range(30):
        current = np.cumsum(np.conj(load / voltage)[::-1])[::-1]
        voltage = 0.9875 - np.cumsum((0.004 + 0.006j) * current)
    rng = np.random.default_rng(abs(hash(tuple(map(float, point)))))
    time.sleep(float(os.environ["MEAN_CALL_S"]) * min(1, 0.05 / rng.random()) / MEAN_OF_TAIL)
    with Path(os.environ["CALLS_LOG"]).open("a") as log:
        print(start, time.time(), file=log)
    return {
        "voltage_pu": np.abs(voltage) + rng.normal(0, 1e-4, 8),
        "current_pu": np.abs(current),
        "losses_mw": 0.004 * np.sum(np.abs(current) ** 2),
    }
