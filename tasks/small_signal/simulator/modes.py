"""The state matrix of the machines and the grid together, and the damping of its modes."""

import numpy as np

from .machines import STATES, linearise
from .system import Flows, System

BANDS = ("slow", "fast")

_BAND_EDGE_HZ = 1.0  # inter-area and exciter modes lie below it, and local ones above
_BLOCK_BYTES = 2**21  # of state matrices at a time, so that they stay in the processor's cache


def state_matrices(system: System, flows: Flows) -> np.ndarray:
    """A = fx − fy gy⁻¹ gx for each power flow, with angles relative to the slack machine's.

    g = 0 is the balance of each bus, with loads of constant power, and y is its (θ, ln V). The
    absolute angle is left out, since its eigenvalue is zero and so has no damping ratio.
    """
    count, units = flows.output_mva.shape
    gy = _grid_jacobian(system, flows)
    terminals = 2 * system.buses[:, None] + np.arange(2)
    blocks = np.empty((count, units, STATES + 2, STATES + 2))
    for unit, (machine, at) in enumerate(zip(system.machines, terminals, strict=True)):
        voltage, output = flows.voltage_pu[:, system.buses[unit]], flows.output_mva[:, unit]
        blocks[:, unit] = linearise(
            machine, system.frequency_hz, voltage, output / machine.rating_mva
        )
        blocks[:, unit, STATES:] *= machine.rating_mva / system.flow.network.base_mva
        gy[:, at[:, None], at] -= blocks[:, unit, STATES:, STATES:]

    # How each terminal voltage follows power that is injected at each terminal.
    reach = np.linalg.solve(gy, np.eye(gy.shape[1])[:, terminals.ravel()])[:, terminals.ravel()]
    by_power = blocks[:, :, :STATES, STATES:] @ reach.reshape(count, units, 2, -1)
    by_power = by_power.reshape(count, units * STATES, units, 2)
    matrix = np.empty((count, units * STATES, units * STATES))
    for unit in range(units):
        own = slice(unit * STATES, (unit + 1) * STATES)
        matrix[:, :, own] = by_power[:, :, unit] @ blocks[:, unit, STATES:, :STATES]
        matrix[:, own, own] += blocks[:, unit, :STATES, :STATES]
    matrix[:, STATES::STATES] -= matrix[:, :1]
    return matrix[:, 1:, 1:]


def least_damping(system: System, flows: Flows) -> np.ndarray:
    """The least −Re λ / |λ| for each power flow, all of which must have converged."""
    return damping_by_band(system, flows).min(axis=1)


def damping_by_band(system: System, flows: Flows) -> np.ndarray:
    """The same among the modes of each of ``BANDS``, and 1 where it has none.

    A slow mode can lose its damping within a few MW, while a fast one is the least damped until
    then. Apart, both are smooth near the limit.
    """
    damping = np.empty((len(flows.case), len(BANDS)))
    size = max(1, _BLOCK_BYTES // (8 * (STATES * len(system.machines)) ** 2))
    for start in range(0, len(damping), size):
        block = slice(start, start + size)
        modes = np.linalg.eigvals(state_matrices(system, flows[block]))
        ratios = -modes.real / np.maximum(np.abs(modes), 1e-300)
        fast = np.abs(modes.imag) > 2 * np.pi * _BAND_EDGE_HZ
        for band, members in enumerate((~fast, fast)):
            damping[block, band] = ratios.min(axis=1, where=members, initial=1.0)
    return damping


def _grid_jacobian(system: System, flows: Flows) -> np.ndarray:
    """The derivatives of each bus's (P, Q) into the grid by each (θ, ln V).

    With sᵢⱼ = Vᵢ conj(Yᵢⱼ Vⱼ) and Sᵢ = Σⱼ sᵢⱼ, they are j (Sᵢ δᵢⱼ − sᵢⱼ) and Sᵢ δᵢⱼ + sᵢⱼ.
    """
    voltage = flows.voltage_pu
    count, buses = voltage.shape
    parts = voltage[:, :, None] * (system.admittance_pu[flows.case] * voltage[:, None]).conj()
    totals = parts.sum(axis=2)[:, :, None] * np.eye(buses)
    jacobian = np.empty((count, buses, 2, buses, 2))
    for column, slope in enumerate((1j * (totals - parts), totals + parts)):
        jacobian[:, :, 0, :, column], jacobian[:, :, 1, :, column] = slope.real, slope.imag
    return jacobian.reshape(count, 2 * buses, 2 * buses)
