"""The system frequency response, compiled, for many outages side by side.

With f = nominal · (1 + w), for each surviving unit i:

    a2_i x_i'' + a1_i x_i' + x_i = -w
    Δp_i = clip(K_i (x_i + b1_i x_i'), min_i - p_i, max_i - p_i)
    2 H w' = Σ Δp_i - lost + shed

Each step is classical Runge-Kutta with the shed load held. The relays sample f and f' at its start.

One outage is a chain of dependent operations, so the innermost loops run across outages, which the
compiler turns into vector instructions. Without fast-math, a lane's result is the same to the last
bit whatever its neighbours are.
"""

import numpy as np
from numba import njit

_LANES = 32

# The rows of a unit's table: constants, the state, the stage's state, and the next state.
_GAIN, _B1, _A1, _PER_A2, _DOWN, _UP, _X, _V, _XS, _VS, _XN, _VN = range(12)


@njit(cache=True, error_model="numpy")
def respond(
    survivors_mw: np.ndarray,
    lost_mw: np.ndarray,
    inertia_mws: np.ndarray,
    units: np.ndarray,
    relays: np.ndarray,
    blocks: np.ndarray,
    breaker_steps: int,
    step_s: float,
    steps: int,
    trace: np.ndarray,
) -> np.ndarray:
    """For each outage: the load shed (MW), the lowest w and the last w.

    ``units`` has the columns K, b1, a1, a2, min and max. ``relays`` has the block's index, the
    limits on w and w', and the passes needed in a row. ``blocks`` is outages × blocks, in MW.
    A ``trace`` of outages × (steps + 1) × 2 is filled with w and the shed load; it may be empty.
    """
    results = np.empty((len(lost_mw), 3))
    for first in range(0, len(lost_mw), _LANES):
        count = min(_LANES, len(lost_mw) - first)
        table = _load(survivors_mw[first : first + count], units)
        lost, per_inertia = np.zeros(_LANES), np.zeros(_LANES)
        lost[:count] = lost_mw[first : first + count]
        per_inertia[:count] = 0.5 / inertia_mws[first : first + count]
        w, staged, following = np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES)
        shed, lowest, slope = np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES)
        passes = np.zeros((len(relays), _LANES))
        due = np.full((blocks.shape[1], _LANES), np.inf)
        sizes = np.zeros((blocks.shape[1], _LANES))
        sizes[:, :count] = blocks[first : first + count].T

        for step in range(steps):
            _sum_open(sizes, due, step, shed)
            for stage in range(4):
                weight = step_s / 3 if stage in (1, 2) else step_s / 6
                reach = step_s if stage == 2 else step_s / 2
                for lane in range(_LANES):
                    slope[lane] = shed[lane] - lost[lane]
                _governors(table, staged, slope, weight, reach, stage == 3)
                for lane in range(_LANES):
                    slope[lane] *= per_inertia[lane]
                    following[lane] += weight * slope[lane]
                    staged[lane] = w[lane] + reach * slope[lane]
                if stage == 0:
                    _test_relays(relays, w, slope, passes, due, step + breaker_steps)
            for lane in range(_LANES):
                w[lane] = staged[lane] = following[lane]
                lowest[lane] = min(lowest[lane], w[lane])
            if len(trace):
                trace[first : first + count, step + 1, 0] = w[:count]
                trace[first : first + count, step + 1, 1] = shed[:count]

        for lane in range(count):
            results[first + lane] = shed[lane], lowest[lane], w[lane]
    return results


@njit(cache=True, error_model="numpy")
def _load(outputs_mw: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Each lane's running units, moved up into the first slots. An empty slot gives exactly 0."""
    table = np.zeros((len(units), 12 * _LANES))
    used = 0
    for lane in range(len(outputs_mw)):
        slot = 0
        for unit in range(len(units)):
            output = outputs_mw[lane, unit]
            if output > 0:
                for row in (_GAIN, _B1, _A1):
                    table[slot, row * _LANES + lane] = units[unit, row]
                table[slot, _PER_A2 * _LANES + lane] = 1 / units[unit, 3]
                table[slot, _DOWN * _LANES + lane] = min(units[unit, 4] - output, 0.0)
                table[slot, _UP * _LANES + lane] = max(units[unit, 5] - output, 0.0)
                slot += 1
        used = max(used, slot)
    return table[:used]


@njit(inline="always")
def _governors(
    table: np.ndarray, w: np.ndarray, power: np.ndarray, weight: float, reach: float, last: bool
) -> None:
    """Add each unit's Δp to ``power``, and take its states through one stage."""
    for slot in range(len(table)):
        for lane in range(_LANES):
            x, v = table[slot, _XS * _LANES + lane], table[slot, _VS * _LANES + lane]
            asked = table[slot, _GAIN * _LANES + lane] * (x + table[slot, _B1 * _LANES + lane] * v)
            down, up = table[slot, _DOWN * _LANES + lane], table[slot, _UP * _LANES + lane]
            power[lane] += min(max(asked, down), up)
            force = -w[lane] - x - table[slot, _A1 * _LANES + lane] * v
            rate = force * table[slot, _PER_A2 * _LANES + lane]
            next_x = table[slot, _XN * _LANES + lane] + weight * v
            next_v = table[slot, _VN * _LANES + lane] + weight * rate
            table[slot, _XN * _LANES + lane], table[slot, _VN * _LANES + lane] = next_x, next_v
            if last:
                table[slot, _X * _LANES + lane] = table[slot, _XS * _LANES + lane] = next_x
                table[slot, _V * _LANES + lane] = table[slot, _VS * _LANES + lane] = next_v
            else:
                table[slot, _XS * _LANES + lane] = table[slot, _X * _LANES + lane] + reach * v
                table[slot, _VS * _LANES + lane] = table[slot, _V * _LANES + lane] + reach * rate


@njit(inline="always")
def _sum_open(sizes: np.ndarray, due: np.ndarray, step: int, shed: np.ndarray) -> None:
    for lane in range(_LANES):
        shed[lane] = 0.0
    for block in range(len(due)):
        for lane in range(_LANES):
            shed[lane] += sizes[block, lane] * (due[block, lane] <= step)


@njit(inline="always")
def _test_relays(
    relays: np.ndarray,
    w: np.ndarray,
    slope: np.ndarray,
    passes: np.ndarray,
    due: np.ndarray,
    opens_at: int,
) -> None:
    for relay in range(len(relays)):
        block, needed = int(relays[relay, 0]), relays[relay, 3]
        level, steepness = relays[relay, 1], relays[relay, 2]
        for lane in range(_LANES):
            run = (passes[relay, lane] + 1) * ((w[lane] < level) & (slope[lane] < steepness))
            passes[relay, lane] = run
            due[block, lane] = min(due[block, lane], opens_at if run >= needed else np.inf)
