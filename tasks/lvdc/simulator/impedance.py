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
_WHOLE_AXIS = np.append(0.0, np.logspace(-2, 12, 3200))  # in rad/s
_SMOOTH = 0.3  # the tangent of the largest turn in one step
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
    return _growing_modes(np.ascontiguousarray(rows, dtype=float), constants, _WHOLE_AXIS)


@njit(cache=True, error_model="numpy", inline="always")
def _over(top: complex, bottom: complex) -> complex:
    """Without the guards against overflow, which make complex division slow."""
    return top * bottom.conjugate() * (1 / (bottom.real**2 + bottom.imag**2))


@njit(cache=True, error_model="numpy", inline="always")
def _delayed(angle: float) -> complex:
    """exp(−j·angle) to 1e-13, by a series that the compiler can run on several angles at once."""
    x = (angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))) / 8
    u = x * x
    cos = 1 + u * (-1 / 2 + u * (1 / 24 + u * (-1 / 720 + u * (1 / 40320 - u * (1 / 3628800)))))
    sin = 1 + u * (-1 / 6 + u * (1 / 120 + u * (-1 / 5040 + u * (1 / 362880 - u * (1 / 39916800)))))
    eighth = complex(cos, -x * sin)
    quarter = eighth * eighth
    half = quarter * quarter
    return half * half


@njit(cache=True, error_model="numpy", inline="always")
def _source(one: tuple[float, ...], c: Constants, omega: float) -> tuple[complex, complex]:
    """The admittance behind the cable, as a numerator and a denominator without poles."""
    farad, esr, k, fc, n, length = one
    lag = complex(1, omega * (farad * esr))
    low_pass = complex(1, omega * (1 / (2 * math.pi * fc)))
    droop = k / c.droop_ohm * _delayed(omega * (n * c.sample_time_s))
    top = complex(0, omega * farad) * low_pass + droop * lag
    return top, lag * low_pass + top * _cable(length, c, omega)


@njit(cache=True, error_model="numpy", inline="always")
def _load(length: float, watt: float, c: Constants, omega: float) -> tuple[complex, complex]:
    lag = complex(1, omega * (c.load_capacitance_f * c.load_esr_ohm))
    top = complex(0, omega * c.load_capacitance_f) - watt / (c.bus_v * c.bus_v) * lag
    return top, lag + top * _cable(length, c, omega)


@njit(cache=True, error_model="numpy", inline="always")
def _cable(length: float, c: Constants, omega: float) -> complex:
    return complex(length * c.cable_ohm_per_m, omega * (length * c.cable_h_per_m))


@_compiled
def _loop(r: np.ndarray, c: Constants, omegas: np.ndarray, closed: bool, out: np.ndarray) -> None:
    """Write T, or if ``closed`` the characteristic function: T's numerator plus its denominator."""
    ac, pv = (r[0], r[2], r[4], r[6], r[8], r[10]), (r[1], r[3], r[5], r[7], r[9], r[11])
    length1, length2, watt1, watt2 = r[12], r[13], r[14], r[15]
    for k in range(len(omegas)):
        omega = omegas[k]
        (a, b), (p, q) = _source(ac, c, omega), _source(pv, c, omega)
        (e, f), (u, v) = _load(length1, watt1, c, omega), _load(length2, watt2, c, omega)
        top, bottom = (e * v + u * f) * (b * q), (a * q + p * b) * (f * v)
        out[k] = top + bottom if closed else _over(top, bottom)


@_compiled
def _margins(rows: np.ndarray, c: Constants, sweep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gain = np.full(len(rows), LARGEST_GAIN_MARGIN_DB)
    phase, curve = np.full(len(rows), 180.0), np.empty(len(sweep), np.complex128)
    for i in range(len(rows)):
        _loop(rows[i], c, sweep, False, curve)
        for k in range(1, len(sweep)):
            before, now = curve[k - 1], curve[k]
            if (before.imag < 0) != (now.imag < 0):
                crossing = before + (now - before) * (before.imag / (before.imag - now.imag))
                if crossing.real < 0:
                    gain[i] = min(gain[i], -20 * math.log10(-crossing.real))
            if (before.real**2 + before.imag**2 < 1) != (now.real**2 + now.imag**2 < 1):
                crossing = before + (now - before) * ((1 - abs(before)) / (abs(now) - abs(before)))
                angle = math.degrees(math.atan2(crossing.imag, crossing.real))
                phase[i] = min(phase[i], 180 - abs(angle))
    return gain, phase


@_compiled
def _growing_modes(rows: np.ndarray, c: Constants, axis: np.ndarray) -> np.ndarray:
    """The argument principle, with steps that shrink at a resonance.

    The characteristic function has degree 9 and delays only in its lower terms, so its phase
    turns by (9 - 2·Z)·90° from zero to infinite frequency, with Z zeros on the right.
    """
    counts, curve = np.zeros(len(rows), dtype=np.int64), np.empty(len(axis), np.complex128)
    for i in range(len(rows)):
        _loop(rows[i], c, axis, True, curve)
        turned = 0.0
        for k in range(1, len(axis)):
            ratio = curve[k] * curve[k - 1].conjugate()
            if abs(ratio.imag) < _SMOOTH * ratio.real:
                slope = ratio.imag / ratio.real
                turned += slope - slope**3 / 3
            else:
                turned += _turn(rows[i], c, axis[k - 1], axis[k], curve[k - 1])
        counts[i] = round(4.5 - turned / math.pi)
    return counts


@_compiled
def _turn(row: np.ndarray, c: Constants, omega: float, end: float, before: complex) -> float:
    """Of the characteristic function's phase, across a resonance."""
    ahead, value, step, turned = np.empty(1), np.empty(1, np.complex128), (end - omega) / 2, 0.0
    while omega < end:
        ahead[0] = min(omega + step, end)
        _loop(row, c, ahead, True, value)
        ratio = value[0] * before.conjugate()
        turn = math.atan2(ratio.imag, ratio.real)
        if abs(turn) > _SMOOTH and step > 1e-10 * end:
            step /= 2
        else:
            before, omega, turned, step = value[0], ahead[0], turned + turn, 2 * step
    return turned
