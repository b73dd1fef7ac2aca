"""The batched AC power flow against pandapower and lightsim2grid: flat start, 1e-8 per unit."""

import sys
import warnings

import numpy as np
import pandapower
import pandapower.networks
from orchestrator_tasks.network import AcFlow, load_network

from benchmarks._measure import target, timed

TOLERANCE_PU = 1e-8


def compare(name: str, count: int) -> bool:
    from lightsim2grid.network import init_from_pandapower

    net, flow = getattr(pandapower.networks, name)(), AcFlow(load_network(name))
    batch = np.tile(flow.injection_mva, (count, 1))  # every row is solved from scratch
    tolerance_mva = TOLERANCE_PU * flow.network.base_mva
    ours, solution = timed(lambda: flow.solve(batch, tolerance_mva=tolerance_mva), repeat=5)

    # pandapower compares `tolerance_mva` with a mismatch in per unit.
    options = {"init": "flat", "tolerance_mva": TOLERANCE_PU, "lightsim2grid": False}
    runpp, _ = timed(lambda: pandapower.runpp(net, **options), repeat=10)
    expected = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()

    model = init_from_pandapower(net)
    model.deactivate_result_computation()
    flat = np.full(len(net.bus), np.exp(1j * np.angle(expected[flow.network.slack])))

    def peer() -> np.ndarray:
        for _ in range(count):
            voltage = model.ac_pf(flat, 20, TOLERANCE_PU)
            model.unset_changes()  # lets it keep its matrices and their symbolic factorisation
        return voltage

    light, voltage = timed(peer, repeat=5)
    ours, light = ours / count, light / count
    print(
        f"{name}: {ours * 1e6:.3g} µs a solve in {solution.steps[0]} steps; runpp "
        f"{runpp * 1e3:.3g} ms; lightsim2grid {light * 1e6:.3g} µs ({model.get_algo_type().name})"
    )
    print(f"       lightsim2grid is within {np.abs(voltage - expected).max():.2g} pu of runpp")
    difference = np.abs(solution.voltage_pu - expected).max()
    met = target(f"{name}, largest difference from runpp in pu", difference, at_most=1e-6)
    met &= target(f"{name}, time over lightsim2grid's", ours / light, at_most=1.5)
    if name in ("case14", "case33bw"):  # the studies' grids
        return met & target(f"{name}, speed over runpp", runpp / ours, at_least=500)
    print(f"       {name}, speed over runpp: {runpp / ours:.4g}")
    return met


def main() -> int:
    warnings.simplefilter("ignore")  # the peers' notes on the formats of these cases
    sizes = {"case14": 2000, "case33bw": 1000, "case39": 1000, "case118": 300, "case300": 100}
    met = [compare(name, count) for name, count in sizes.items()]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
