"""PYPOWER's AC power flow on its 30-bus case. The unit at bus 1 is the slack."""

import numpy as np
from pypower.api import case30, ppoption, runpf
from pypower.idx_brch import PF, QF, RATE_A
from pypower.idx_bus import PD, QD, VM
from pypower.idx_gen import GEN_BUS, PG, VG

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)


def simulate(load_share, voltage_set_pu, **units_mw):
    case = case30()
    case["bus"][:, [PD, QD]] *= load_share
    case["gen"][1:, PG] = [units_mw[f"gen_{bus:.0f}_mw"] for bus in case["gen"][1:, GEN_BUS]]
    case["gen"][:, VG] = voltage_set_pu
    solved, converged = runpf(case, QUIET)
    branches = solved["branch"]
    return {
        "converged": bool(converged),
        "voltage_pu": solved["bus"][:, VM],
        "loading": np.hypot(branches[:, PF], branches[:, QF]) / branches[:, RATE_A],
        "slack_mw": solved["gen"][0, PG],
    }
