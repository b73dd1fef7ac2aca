"""pandapower's AC power flow, on its CIGRE medium-voltage network with two solar parks."""

import pandapower as pp
from pandapower.networks import create_cigre_network_mv

# Built once for each process. Every call sets all that it changes, so none depends on the last.
net = create_cigre_network_mv()
parks = [pp.create_sgen(net, bus, p_mw=0.0) for bus in (6, 11)]
feeder = range(2, 12)  # its buses


def simulate(solar_6_mw, solar_11_mw, load_share):
    net.load["scaling"] = load_share
    net.sgen.loc[parks, "p_mw"] = [solar_6_mw, solar_11_mw]
    try:
        pp.runpp(net, numba=False)
    except pp.LoadflowNotConverged:
        # This is an answer. An exception would count as a failure of the simulator.
        return {"converged": False, "voltage_max_pu": float("inf"), "loading_percent": float("inf")}
    return {
        "converged": True,
        "voltage_max_pu": net.res_bus.loc[feeder, "vm_pu"].max(),
        "loading_percent": net.res_line["loading_percent"].max(),
    }
