"""A proof that loads have no dispatch, from a relaxation of the AC optimal power flow.

Each branch carries any active power within its rating, and loses none or more. Voltages and
reactive power are free. What this transport problem cannot supply, no power flow can.
"""

import numpy as np
from scipy import sparse

from orchestrator.solver.matrix import LinearProgram

from ..simulator import System


def proved_shortfall_mw(system: System, loads: np.ndarray) -> float:
    """Load that no dispatch within the ratings can serve. With 0, nothing is proved."""
    network, load = system.network, system.load_mva(loads)
    buses, branches, units = network.buses, network.branches, network.generators
    # What a bus draws is least at one end of its voltage range, term by term.
    parts = np.zeros((len(buses), 2))
    if buses.voltage_load_mva is not None:
        parts = buses.voltage_loads_mva(load).real
    constant = load.real - parts.sum(axis=1)
    parts = parts + np.outer(buses.shunt_pu.real * network.base_mva, [0, 1])
    voltage = np.where(parts < 0, buses.max_pu[:, None], np.maximum(buses.min_pu, 0)[:, None])
    drawn = constant + (parts * np.where(parts == 0, 0, voltage) ** [1, 2]).sum(axis=1)
    # A branch with a negative resistance or conductance may give power, up to its ratings.
    passive = branches.impedance_pu.real >= 0
    passive &= (branches.start_shunt_pu.real >= 0) & (branches.end_shunt_pu.real >= 0)
    for at in (branches.start, branches.end):
        np.subtract.at(drawn, at[~passive], branches.rating_mva[~passive])
    supply, rating = np.bincount(units.bus, units.max_mw, len(buses)), branches.rating_mva[passive]
    program = LinearProgram(
        np.r_[np.zeros(len(rating)), np.ones(len(buses))],
        sparse.hstack([network.incidence[passive].T, -sparse.eye_array(len(buses))]),
        rows=(np.full(len(buses), -np.inf), supply - drawn),
        bounds=(np.r_[-rating, np.zeros(len(buses))], np.r_[rating, np.full(len(buses), np.inf)]),
    )
    solution = program.solve()
    return 0.0 if solution is None else float(solution[len(rating) :].sum())
