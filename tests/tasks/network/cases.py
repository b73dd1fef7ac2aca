"""pandapower's cases and power flows, as the oracle."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
from orchestrator_tasks.network.from_pandapower import from_pandapower


@cache
def _case(name):
    net = getattr(pandapower.networks, name)()
    net.trafo["tap_dependency_table"] = False  # its absence draws a warning
    return net, from_pandapower(net, name)


def case(name):
    """A fresh pandapower net, and the network made from it."""
    net, network = _case(name)
    return copy.deepcopy(net), network


def voltages(net, **options):
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10, **options)
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def flows(net, quantity="p", unit="mw", ends=("from", "hv")):
    """In the order of a network's branches."""
    tables = (("line", ends[0]), ("trafo", ends[1]), ("impedance", ends[0]))
    return np.concatenate(
        [
            net[f"res_{table}"][f"{quantity}_{end}_{unit}"][net[table].in_service]
            for table, end in tables
            if len(net[table])
        ]
    )


# Bus numbers with gaps and out of order, baseKV 0, an isolated bus, equipment switched off,
# two units at a bus, parallel lines, a tap with a shift, ratings of 0 and Inf, both cost models.
SMALL = """\
function mpc = small
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
\t10\t3\t0\t0\t0\t0\t1\t1\t0\t0\t1\t1.1\t0.9;
\t45\t1\t90\t20\t2\t5\t1\t1\t0\t0\t1\t1.1\t0.9;
\t20\t2\t30\t10\t0\t0\t1\t1\t0\t0\t1\t1.1\t0.9;
\t99\t4\t70\t0\t0\t0\t1\t1\t0\t0\t1\t1.1\t0.9;
];
mpc.gen = [
\t10\t0\t0\tInf\t-Inf\t1.02\t100\t1\tInf\t0;
\t20\t25\t0\t50\t-50\t1.01\t100\t1\t60\t10;
\t45\t10\t0\t50\t-50\t1\t100\t0\t60\t0;
\t20\t15\t0\t50\t-50\t1.01\t100\t1\t40\t0;
\t99\t10\t0\t50\t-50\t1\t100\t1\t60\t0;
];
mpc.branch = [
\t10\t20\t0.01\t0.1\t0.02\t45\t0\t0\t0\t0\t1;
\t20\t10\t0.01\t0.2\t0.02\t0\t0\t0\t0\t0\t1;
\t20\t45\t0.01\t0.1\t0\tInf\t0\t0\t0\t0\t1;
\t10\t45\t0\t0.125\t0\t95\t0\t0\t0.96\t-2\t1;
\t10\t45\t0\t0.1\t0\t95\t0\t0\t0\t0\t0;
\t45\t99\t0\t0.1\t0\t95\t0\t0\t0\t0\t1;
];
mpc.gencost = [
\t2\t0\t0\t2\t10\t5\t0\t0\t0\t0;
\t1\t0\t0\t3\t10\t200\t30\t600\t60\t1800;
\t2\t0\t0\t2\t1\t0\t0\t0\t0\t0;
\t2\t0\t0\t3\t0.5\t15\t0\t0\t0\t0;
\t2\t0\t0\t2\t1\t0\t0\t0\t0\t0;
];
"""


def written(folder, text=SMALL, name="small.m", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.encode(encoding))
    return path


def pypower_case39(folder):
    """PYPOWER's copy of the grid as a MATPOWER file, which owes nothing to pandapower's."""
    from pypower.api import case39

    tables, text = case39(), "function mpc = case39\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name in ("bus", "gen", "branch", "gencost"):
        rows = "".join("\t" + "\t".join(map(repr, row)) + ";\n" for row in tables[name].tolist())
        text += f"mpc.{name} = [\n{rows}];\n"
    return written(folder, text, "case39.m")
