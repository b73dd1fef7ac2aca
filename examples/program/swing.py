"""Stands for any program that reads one file and writes another: swing.py INPUT OUTPUT.

One machine on an infinite bus, with a fault at its terminals. It integrates the swing equation

    (2 H / ω) δ'' = P − (E / X) sin δ

through the first swing.
"""

import csv
import math
import sys
from pathlib import Path

INERTIA_S, OMEGA, REACTANCE_PU, STEP_S = 5.0, 2 * math.pi * 50, 0.6, 0.002


def stays_in_step(power_pu, excitation_pu, clearing_s):
    peak_pu, gain = excitation_pu / REACTANCE_PU, OMEGA / (2 * INERTIA_S)
    # No power leaves during the fault, so the acceleration is constant.
    speed = gain * power_pu * clearing_s
    angle = math.asin(power_pu / peak_pu) + speed * clearing_s / 2
    while speed > 0 and angle < math.pi:
        angle += speed * STEP_S / 2
        speed += gain * (power_pu - peak_pu * math.sin(angle)) * STEP_S
        angle += speed * STEP_S / 2
    return speed <= 0


if __name__ == "__main__":
    given, written = map(Path, sys.argv[1:])
    rows = csv.DictReader(given.read_text().splitlines())
    states = [stays_in_step(**{name: float(cell) for name, cell in row.items()}) for row in rows]
    written.write_text("state\n" + "".join("stable\n" if ok else "unstable\n" for ok in states))
