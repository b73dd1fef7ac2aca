"""The limits of the grid, each as one side of a weighted sum of what a power flow shows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orchestrator.task import Quantity

from ...network import Network
from .system import System

SLACK = "slack_mw"
CURVED_COST = "slack_curved_cost"  # what the slack costs beyond its first price

_VOLTAGE_SCALE_PU = 0.1
_ANGLE_SCALE_DEG = 30.0
_REACTIVE_SCALES_PU = (1e-3, 2.0)  # between which a plant's range is its scale

_Terms = list[tuple[int, float]]


@dataclass(frozen=True, eq=False)
class Gauges:
    """A gauge shows ``by_reading @ readings + by_input @ inputs + by_end @ ends + offset``.

    The readings are those of ``Sensitivity``. The ends are each unit's least Mvar at its present
    output, and then each one's most. A limit has one gauge, and a rating one at each end of its
    branch. The first gauge is the slack's output.
    """

    limits: tuple[Quantity, ...]
    owners: np.ndarray
    """The limit of each gauge, in rising order."""
    by_reading: sparse.csr_array
    by_input: sparse.csr_array
    by_end: sparse.csr_array
    offset: np.ndarray


def build_gauges(system: System) -> Gauges:
    network, (given, fixed) = system.network, system.given()
    buses, units, branches = network.buses, network.generators, network.branches
    count, base = len(buses), network.base_mva
    first_input = 3 * (count + len(branches))
    first_end = first_input + len(system.inputs.names)
    limits: list[Quantity] = []
    gauges: list[tuple[int, _Terms]] = []

    def add(name: str, ends: tuple[float, float], scale: float, terms: _Terms) -> None:
        for word, sign, bound in zip(("min", "max"), (-1, 1), ends, strict=True):
            if np.isfinite(bound):
                gauges.append((len(limits), terms))
                limits.append(Quantity(f"{word}_{name}", sign, float(bound), scale=float(scale)))

    def add_curves(name: str, here: np.ndarray, scale: float, mvar: _Terms) -> None:
        """The Mvar beyond what these units' capability curves allow together."""
        if units.curve is None:
            return
        lines = np.isfinite(units.curve[here, :, 0]).T
        bounded = lines | np.isfinite([units.min_mvar[here], units.max_mvar[here]])
        for side in np.flatnonzero(lines.any(axis=1) & bounded.all(axis=1)).tolist():
            ends = [(first_end + side * len(units) + unit, -1.0) for unit in here.tolist()]
            add(f"curve_mvar[{name}]", (-np.inf, 0) if side else (0, np.inf), scale, mvar + ends)

    def reactive_scale(here: np.ndarray) -> float:
        width = units.max_mvar[here].sum() - units.min_mvar[here].sum()
        return float(base * np.clip(width / base, *_REACTIVE_SCALES_PU))

    low, high = units.min_mw[system.slack], units.max_mw[system.slack]
    add(SLACK, (low, high), high - low, [(count + network.slack, base)])
    for bus in np.setdiff1d(np.arange(count), system.regulated).tolist():
        band = (buses.min_pu[bus], buses.max_pu[bus])
        add(f"voltage_pu[{buses.number[bus]}]", band, _VOLTAGE_SCALE_PU, [(bus, 1.0)])
    for bus in np.flatnonzero(system.held).tolist():
        here = np.flatnonzero((units.bus == bus) & ~np.isnan(units.voltage_pu))
        band, mvar = (
            (units.min_mvar[here].sum(), units.max_mvar[here].sum()),
            [(2 * count + bus, base)],
        )
        add(f"reactive_mvar[{buses.number[bus]}]", band, reactive_scale(here), mvar)
        add_curves(str(buses.number[bus]), here, reactive_scale(here), mvar)
    for at, unit in enumerate(system.reactive, start=len(system.units) + len(system.holders)):
        name, here = f"gen_{units.name[unit]}", np.array([unit])
        add_curves(name, here, reactive_scale(here), [(first_input + at, 1.0)])
    for at in np.flatnonzero(np.isfinite(branches.rating_mva)).tolist():
        rating = float(branches.rating_mva[at])
        gauges += [(len(limits), [(3 * count + end + at, base)]) for end in (0, len(branches))]
        limits.append(Quantity(f"flow_mva[{branches.name[at]}]", 1, rating, scale=rating))
    for at, (low, high) in enumerate(angle_limits_deg(network).tolist()):
        angle = [(3 * count + 2 * len(branches) + at, 180 / np.pi)]
        add(f"angle_deg[{branches.name[at]}]", (low, high), _ANGLE_SCALE_DEG, angle)

    entries = [(row, *term) for row, (_, terms) in enumerate(gauges) for term in terms]
    rows, columns, weights = zip(*entries, strict=True)
    shape = (len(gauges), first_end + 2 * len(units))
    matrix = sparse.csr_array((weights, (rows, columns)), shape=shape)
    # What a plant gives is the injection at its bus, less what the inputs give there themselves.
    injected = matrix[:, count : 3 * count] / base
    return Gauges(
        tuple(limits),
        np.array([owner for owner, _ in gauges]),
        matrix[:, :first_input],
        matrix[:, first_input:first_end] - injected @ given[: 2 * count],
        matrix[:, first_end:],
        -(injected @ fixed[: 2 * count]),
    )


def angle_limits_deg(network: Network) -> np.ndarray:
    """Shape (branches, 2), and infinite where the rating and the voltage limits imply the limit.

    The current I in a branch's impedance z gives 2 √(U₁ U₂ / tap) · |sin(δ / 2)| ≤ |z| · |I|.
    """
    buses, branches, unlimited = network.buses, network.branches, [-np.inf, np.inf]
    if (limits := branches.angle_limits_deg) is None:
        return np.tile(unlimited, (len(branches), 1))
    low = np.maximum(buses.min_pu, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        current = branches.rating_mva / network.base_mva / low[branches.end]
        current += np.abs(branches.end_shunt_pu) * buses.max_pu[branches.end]
        chord = 2 * np.sqrt(low[branches.start] * low[branches.end] / branches.tap)
        widest = np.degrees(2 * np.arcsin(np.abs(branches.impedance_pu) * current / chord))
    implied = (limits - branches.shift_deg[:, None]) * [-1, 1] >= widest[:, None]
    return np.where(implied, unlimited, limits)
