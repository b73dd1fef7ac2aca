"""The compiled Newton iteration of the AC power flow, in per unit.

Every bus has the unknowns (θ, ln U) and the equations (P, Q), so the Jacobian consists of 2 × 2
blocks in the pattern of the admittance matrix. A held angle or magnitude replaces its equation
by "no change", which leaves the pattern the same for all bus types and outages.

With sᵢⱼ = Vᵢ conj(Yᵢⱼ Vⱼ) and Sᵢ = Σⱼ sᵢⱼ:

    ∂Sᵢ/∂θⱼ = −j sᵢⱼ + j Sᵢ δᵢⱼ,        ∂Sᵢ/∂ln Uⱼ = sᵢⱼ + Sᵢ δᵢⱼ

A shared slack, and each group of plants that holds a bus from afar, adds one unknown λ and one
equation. These border the Jacobian, and are solved for by their Schur complement.

The equations have roots that no grid runs at. A bus without load balances at 0 V whatever current
flows into it, and each load can also be served from the lower half of its nose curve. On the way
there from no load the Jacobian turns singular, which leaves a pivot with a negative determinant.
"""

import numpy as np
from numba import njit

from .arrays import COLLAPSED_PU, Admittance, Cases, Curves, Plants
from .elimination import Elimination

compiled = njit(cache=True, error_model="numpy")  # a zero pivot gives NaN, not an exception

_DEAD_PU = 0.01


@compiled
def solve_cases(
    plan: Elimination,
    matrix: Admittance,
    plants: Plants,
    fixed_angle: np.ndarray,
    start_angle: np.ndarray,
    start_magnitude: np.ndarray,
    cases: Cases,
    curves: Curves,
    step_limits: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Voltages, injections, the droops' outputs, λ and the steps taken (-1 without convergence).

    The start has a row for each power flow, or one for all.
    """
    rows, n = cases.injection.shape
    voltages, powers = np.empty((rows, n), np.complex128), np.empty((rows, n), np.complex128)
    droops, shared, steps = np.empty((rows, len(curves.bus))), np.zeros(rows), np.full(rows, -1)
    values = np.empty(n + 2 * len(plan.neighbour), np.complex128)
    blocks, change = np.empty((len(values), 4)), np.empty((n, 2))
    angle, magnitude, setpoint = np.empty(n), np.empty(n), np.empty(n)
    distributed, reference = cases.participation.shape[1] > 0, np.argmax(fixed_angle)
    # The border: the groups of plants, then the shared slack.
    groups = len(plants.held)
    border = groups + int(distributed)
    response, schur = np.empty((border, n, 2)), np.empty((border, border + 1))
    level, wanted = np.empty(border), np.empty(groups)
    # Series capacitors and a border can turn a pivot in a sound state too.
    sound_from = np.inf if matrix.inductive and not border else COLLAPSED_PU

    for row in range(rows):
        if row == 0 or cases.outage[row] != cases.outage[row - 1]:
            _assemble(matrix, cases.outage[row], values)
        voltage, power = voltages[row], powers[row]
        start, turned = row % len(start_angle), np.inf
        level.fill(0.0)
        wanted.fill(np.nan)
        for bus in range(n):
            setpoint[bus] = cases.setpoint[row, bus]
        for plant, bus in enumerate(plants.bus):
            if not np.isnan(setpoint[bus]):
                wanted[plants.group[plant]], setpoint[bus] = setpoint[bus], np.nan
        for bus in range(n):
            angle[bus] = start_angle[start, bus]
            free = np.isnan(setpoint[bus])
            magnitude[bus] = start_magnitude[start, bus] if free else setpoint[bus]

        for step in range(len(step_limits) + 1):
            for bus in range(n):
                voltage[bus] = magnitude[bus] * complex(np.cos(angle[bus]), np.sin(angle[bus]))
            _linearise(matrix, values, voltage, power, blocks)
            for bus in range(n):
                short = cases.injection[row, bus] - power[bus]
                change[bus, 0], change[bus, 1] = short.real, short.imag
            for part in range(cases.voltage_load.shape[2]):
                _draw(cases.voltage_load[row, :, part], part + 1, magnitude, change, blocks)
            for unit, bus in enumerate(curves.bus):
                scale, limit = cases.droop_scale[row, unit], cases.droop_limit[row, unit]
                droops[row, unit], slope = _droop(curves, unit, magnitude[bus], scale, limit)
                change[bus, 1] += droops[row, unit]
                blocks[bus, 3] -= slope * magnitude[bus]
            unbalanced = 0.0
            response.fill(0.0)
            for plant, bus in enumerate(plants.bus):
                if not np.isnan(cases.setpoint[row, bus]):
                    group, share = plants.group[plant], plants.share[plant]
                    change[bus, 1] += share * level[group] - plants.own[plant]
                    response[group, bus, 1] = share
            for group, bus in enumerate(plants.held):
                miss = 0.0 if np.isnan(wanted[group]) else wanted[group] / magnitude[bus] - 1
                schur[group, border], unbalanced = miss, max(unbalanced, abs(miss))
            if distributed:
                for bus in range(n):
                    change[bus, 0] += level[groups] * cases.participation[row, bus]
                    response[groups, bus, 0] = cases.participation[row, bus]
                schur[groups, border], response[groups, reference, 0] = change[reference, 0], 0.0
                unbalanced = max(unbalanced, abs(change[reference, 0]))
            worst = _hold(matrix, fixed_angle, setpoint, blocks, change, unbalanced)
            if worst < tolerance and magnitude.min() > _DEAD_PU:
                if step == 0:  # otherwise the last step's pivots are close enough
                    turned = _factorise(plan, blocks, magnitude)
                if turned >= sound_from:
                    steps[row] = step
            if not tolerance <= worst < 1e10 or step == len(step_limits):
                break

            turned = _factorise(plan, blocks, magnitude)
            _substitute(plan, blocks, change)
            for k in range(border):
                _substitute(plan, blocks, response[k])
            for group, bus in enumerate(plants.held):
                idle = np.isnan(wanted[group])  # all its plants are at their limits
                for k in range(border):
                    schur[group, k] = 1.0 * (k == group) if idle else response[k, bus, 1]
                schur[group, border] -= change[bus, 1]
            if distributed:
                # The reference's P equation, left out above, sets the step of the slack's λ.
                at = (matrix, values, voltage, power, reference)
                for k in range(border):
                    schur[groups, k] = _active_change(*at, response[k])
                schur[groups, groups] -= cases.participation[row, reference]
                schur[groups, border] -= _active_change(*at, change)
            _eliminate(schur)
            for k in range(border):
                for bus in range(n):
                    change[bus, 0] += schur[k, border] * response[k, bus, 0]
                    change[bus, 1] += schur[k, border] * response[k, bus, 1]
            largest = 0.0
            for bus in range(n):
                change[bus, 1] *= magnitude[bus]
                largest = max(largest, abs(change[bus, 1]))
            length = step_limits[step] / largest if largest > step_limits[step] else 1.0
            for k in range(border):
                level[k] += length * schur[k, border]
            for bus in range(n):
                angle[bus] += length * change[bus, 0]
                magnitude[bus] += length * change[bus, 1]
        if distributed:
            shared[row] = level[groups]
    return voltages, powers, droops, shared, steps


@compiled
def _draw(
    load: np.ndarray, exponent: int, magnitude: np.ndarray, mismatch: np.ndarray, blocks: np.ndarray
) -> None:
    """Loads that rise with a power of the voltage. The injections hold their values at 1 pu."""
    for bus in range(len(load)):
        drawn = load[bus] * magnitude[bus] ** exponent
        mismatch[bus, 0] -= drawn.real - load[bus].real
        mismatch[bus, 1] -= drawn.imag - load[bus].imag
        blocks[bus, 1] += exponent * drawn.real
        blocks[bus, 3] += exponent * drawn.imag


@compiled
def _eliminate(system: np.ndarray) -> None:
    """Gauss-Jordan with row pivoting. The last column, the right side, becomes the solution."""
    size = len(system)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        scale = 1 / system[best, k]
        for j in range(k, size + 1):
            system[best, j], system[k, j] = system[k, j], system[best, j] * scale
        for i in range(size):
            factor = system[i, k]
            if i != k and factor != 0:
                for j in range(k, size + 1):
                    system[i, j] -= factor * system[k, j]


@compiled
def _assemble(matrix: Admittance, outage: int, values: np.ndarray) -> None:
    values[:] = 0
    for bus, shunt in enumerate(matrix.shunt):
        values[bus] = shunt
    for branch in range(len(matrix.branch_slots)):
        if branch != outage:
            for corner in range(4):
                values[matrix.branch_slots[branch, corner]] += matrix.branch_values[branch, corner]


@compiled
def _linearise(
    matrix: Admittance,
    values: np.ndarray,
    voltage: np.ndarray,
    power: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """The injections and their Jacobian. A block is (∂P/∂θ, ∂P/∂ln U, ∂Q/∂θ, ∂Q/∂ln U)."""
    blocks.fill(0.0)
    for bus in range(len(voltage)):
        total = 0j
        for entry in range(matrix.first[bus], matrix.first[bus + 1]):
            slot = matrix.slot[entry]
            s = voltage[bus] * (values[slot] * voltage[matrix.column[entry]]).conjugate()
            blocks[slot, 0], blocks[slot, 1] = s.imag, s.real
            blocks[slot, 2], blocks[slot, 3] = -s.real, s.imag
            total += s
        power[bus] = total
        blocks[bus, 0] -= total.imag
        blocks[bus, 1] += total.real
        blocks[bus, 2] += total.real
        blocks[bus, 3] += total.imag


@compiled
def _droop(
    curves: Curves, unit: int, magnitude: float, scale: float, limit: float
) -> tuple[float, float]:
    """A unit's reactive output and its slope."""
    knots, levels = curves.voltage, curves.output
    level, slope = levels[unit, 0], 0.0
    for k in range(1, knots.shape[1]):
        if magnitude >= knots[unit, k]:
            level = levels[unit, k]
        elif magnitude > knots[unit, k - 1]:
            slope = (levels[unit, k] - level) / (knots[unit, k] - knots[unit, k - 1])
            level += slope * (magnitude - knots[unit, k - 1])
    if abs(scale * level) >= limit:
        return np.copysign(limit, scale * level), 0.0
    return scale * level, scale * slope


@compiled
def _hold(
    matrix: Admittance,
    fixed_angle: np.ndarray,
    setpoint: np.ndarray,
    blocks: np.ndarray,
    mismatch: np.ndarray,
    worst: float,
) -> float:
    """Replace the equations of held values. Returns the largest mismatch left, or NaN."""
    total = worst
    for bus in range(len(setpoint)):
        for equation in range(2):
            if fixed_angle[bus] if equation == 0 else not np.isnan(setpoint[bus]):
                for entry in range(matrix.first[bus], matrix.first[bus + 1]):
                    blocks[matrix.slot[entry], 2 * equation] = 0.0
                    blocks[matrix.slot[entry], 2 * equation + 1] = 0.0
                blocks[bus, 3 * equation], mismatch[bus, equation] = 1.0, 0.0
            if abs(mismatch[bus, equation]) > matrix.noise[bus]:
                worst = max(worst, abs(mismatch[bus, equation]))
            total += mismatch[bus, equation]
    return worst if np.isfinite(total) else np.nan


@compiled
def _factorise(plan: Elimination, blocks: np.ndarray, magnitude: np.ndarray) -> float:
    """LU in place, with each diagonal block inverted and divided into the rest of its row.

    Returns the lowest magnitude at a bus whose pivot has a negative determinant, or infinity.
    """
    n, update, turned = len(plan.order), 0, np.inf
    for k, bus in enumerate(plan.order):
        a, b, c, d = blocks[bus, 0], blocks[bus, 1], blocks[bus, 2], blocks[bus, 3]
        scale = 1 / (a * d - b * c)
        if scale < 0:
            turned = min(turned, magnitude[bus])
        a, b, c, d = d * scale, -b * scale, -c * scale, a * scale
        blocks[bus, 0], blocks[bus, 1], blocks[bus, 2], blocks[bus, 3] = a, b, c, d
        first, last = n + 2 * plan.first[k], n + 2 * plan.first[k + 1]
        for upper in range(first, last, 2):
            p, q, r, s = blocks[upper, 0], blocks[upper, 1], blocks[upper, 2], blocks[upper, 3]
            blocks[upper, 0], blocks[upper, 1] = a * p + b * r, a * q + b * s
            blocks[upper, 2], blocks[upper, 3] = c * p + d * r, c * q + d * s
        for lower in range(first + 1, last, 2):
            a, b, c, d = blocks[lower, 0], blocks[lower, 1], blocks[lower, 2], blocks[lower, 3]
            for upper in range(first, last, 2):
                p, q, r, s = blocks[upper, 0], blocks[upper, 1], blocks[upper, 2], blocks[upper, 3]
                slot = plan.updated[update]
                blocks[slot, 0] -= a * p + b * r
                blocks[slot, 1] -= a * q + b * s
                blocks[slot, 2] -= c * p + d * r
                blocks[slot, 3] -= c * q + d * s
                update += 1
    return turned


@compiled
def _substitute(plan: Elimination, blocks: np.ndarray, vector: np.ndarray) -> None:
    n = len(plan.order)
    for k, bus in enumerate(plan.order):
        x = blocks[bus, 0] * vector[bus, 0] + blocks[bus, 1] * vector[bus, 1]
        y = blocks[bus, 2] * vector[bus, 0] + blocks[bus, 3] * vector[bus, 1]
        vector[bus, 0], vector[bus, 1] = x, y
        for edge in range(plan.first[k], plan.first[k + 1]):
            lower, other = n + 2 * edge + 1, plan.neighbour[edge]
            vector[other, 0] -= blocks[lower, 0] * x + blocks[lower, 1] * y
            vector[other, 1] -= blocks[lower, 2] * x + blocks[lower, 3] * y
    for k in range(n - 1, -1, -1):
        bus = plan.order[k]
        for edge in range(plan.first[k], plan.first[k + 1]):
            upper, other = n + 2 * edge, plan.neighbour[edge]
            x, y = vector[other, 0], vector[other, 1]
            vector[bus, 0] -= blocks[upper, 0] * x + blocks[upper, 1] * y
            vector[bus, 1] -= blocks[upper, 2] * x + blocks[upper, 3] * y


@compiled
def _active_change(
    matrix: Admittance,
    values: np.ndarray,
    voltage: np.ndarray,
    power: np.ndarray,
    bus: int,
    step: np.ndarray,
) -> float:
    """The first-order change of P at a bus whose angle is fixed."""
    total = power[bus].real * step[bus, 1]
    for entry in range(matrix.first[bus], matrix.first[bus + 1]):
        other = matrix.column[entry]
        s = voltage[bus] * (values[matrix.slot[entry]] * voltage[other]).conjugate()
        total += s.imag * step[other, 0] + s.real * step[other, 1]
    return total
