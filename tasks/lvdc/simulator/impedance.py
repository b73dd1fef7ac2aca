"""The small-signal model of a DC bus with two sources and two constant-power loads, compiled.

With s = j·2π·f, for the network of Gutina et al., "Optimisation over Decision Trees":

    cable(l)        = l · (R' + s·L')
    capacitor(C, R) = s·C / (1 + s·C·R)
    Y_source        = capacitor(c, esr) + (k / R_droop) · exp(-s·n·T) / (1 + s / (2π·fc))
    Y_load          = capacitor(C_load, R_load) - P / V²
    T(s)            = Σ_loads 1 / (1/Y_load + cable)  /  Σ_sources 1 / (1/Y_source + cable)

A row holds c, esr, k, fc, n and l for the two sources in pairs, then the loads' l and P.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

LARGEST_GAIN_MARGIN_DB = 100.0
_SWEEP_HZ = np.logspace(0, 5, 2000)
_compiled = njit(cache=True, error_model="numpy", nogil=True)


class Constants(NamedTuple):
    bus_v: float
    cable_ohm_per_m: float
    cable_h_per_m: float
    droop_ohm: float
    sample_time_s: float
    load_capacitance_f: float
    load_esr_ohm: float


def margins(rows: np.ndarray, constants: Constants) -> tuple[np.ndarray, np.ndarray]:
    """Each row's gain margin in dB and phase margin in degrees."""
    return _margins(np.ascontiguousarray(rows, dtype=float), constants, 2 * np.pi * _SWEEP_HZ)


def growing_modes(rows: np.ndarray, constants: Constants) -> np.ndarray:
    """How many poles each row's closed loop has in the right half-plane."""
    return _growing_modes(np.ascontiguousarray(rows, dtype=float), constants)


@njit(cache=True, error_model="numpy", inline="always")
def _over(top: complex, bottom: complex) -> complex:
    """Without the guards against overflow, which make complex division slow."""
    return top * bottom.conjugate() * (1 / (bottom.real**2 + bottom.imag**2))


@njit(cache=True, error_model="numpy", inline="always")
def _source(row: np.ndarray, i: int, c: Constants, omega: float) -> tuple[complex, complex]:
    """The admittance behind the cable, as a numerator and a denominator without poles."""
    s, delay = 1j * omega, omega * row[8 + i] * c.sample_time_s
    lag = 1 + s * (row[i] * row[2 + i])
    low_pass = 1 + s * (1 / (2 * math.pi * row[6 + i]))
    droop = row[4 + i] / c.droop_ohm * complex(math.cos(delay), -math.sin(delay))
    top = s * row[i] * low_pass + droop * lag
    return top, lag * low_pass + top * row[10 + i] * (c.cable_ohm_per_m + s * c.cable_h_per_m)


@njit(cache=True, error_model="numpy", inline="always")
def _load(row: np.ndarray, i: int, c: Constants, omega: float) -> tuple[complex, complex]:
    s = 1j * omega
    lag = 1 + s * (c.load_capacitance_f * c.load_esr_ohm)
    top = s * c.load_capacitance_f - row[14 + i] / c.bus_v**2 * lag
    return top, lag + top * row[12 + i] * (c.cable_ohm_per_m + s * c.cable_h_per_m)


@njit(cache=True, error_model="numpy", inline="always")
def _loop(row: np.ndarray, c: Constants, omega: float) -> tuple[complex, complex]:
    """T's numerator and denominator. Their sum is the closed loop's characteristic function."""
    (a, b), (p, q) = _source(row, 0, c, omega), _source(row, 1, c, omega)
    (e, f), (u, v) = _load(row, 0, c, omega), _load(row, 1, c, omega)
    return (e * v + u * f) * (b * q), (a * q + p * b) * (f * v)


@_compiled
def _margins(rows: np.ndarray, c: Constants, sweep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gain = np.full(len(rows), LARGEST_GAIN_MARGIN_DB)
    phase = np.full(len(rows), 180.0)
    for i in range(len(rows)):
        row, before = rows[i], 0j
        for k in range(len(sweep)):
            top, bottom = _loop(row, c, sweep[k])
            now = _over(top, bottom)
            if k and (before.imag < 0) != (now.imag < 0):
                crossing = before + (now - before) * (before.imag / (before.imag - now.imag))
                if crossing.real < 0:
                    gain[i] = min(gain[i], -20 * math.log10(-crossing.real))
            if k and (before.real**2 + before.imag**2 < 1) != (now.real**2 + now.imag**2 < 1):
                crossing = before + (now - before) * ((1 - abs(before)) / (abs(now) - abs(before)))
                angle = math.degrees(math.atan2(crossing.imag, crossing.real))
                phase[i] = min(phase[i], 180 - abs(angle))
            before = now
    return gain, phase


@_compiled
def _growing_modes(rows: np.ndarray, c: Constants) -> np.ndarray:
    """The argument principle, with steps that shrink at a resonance.

    The characteristic function has degree 9 and delays only in its lower terms, so its phase
    turns by (9 - 2·Z)·90° from zero to infinite frequency, with Z zeros on the right.
    """
    counts = np.zeros(len(rows), dtype=np.int64)
    for i in range(len(rows)):
        top, bottom = _loop(rows[i], c, 0.0)
        before, omega, step, turned = top + bottom, 0.0, 1e-2, 0.0
        while omega < 1e12:
            ahead = omega + step * max(omega, 1.0)
            top, bottom = _loop(rows[i], c, ahead)
            ratio = (top + bottom) / before
            turn = math.atan2(ratio.imag, ratio.real)
            if abs(turn) > 0.3 and step > 1e-10:
                step /= 2
            else:
                before, omega, turned = top + bottom, ahead, turned + turn
                step = min(2 * step, 1e-2)
        counts[i] = round(4.5 - turned / math.pi)
    return counts
