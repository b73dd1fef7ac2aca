"""OpenDSS's unbalanced power flow on a street of single-phase homes, and forecasts for it."""

import csv
from pathlib import Path

import numpy as np

try:
    from dss import DSS
except ModuleNotFoundError:
    raise ModuleNotFoundError("OpenDSS is missing. Run: pip install dss-python") from None

FOLDER = Path(__file__).parent
HOMES = list(csv.DictReader((FOLDER / "homes.csv").read_text(encoding="utf-8").splitlines()))
KVAR_PER_KW = 0.33  # of a home's load, for a power factor of 0.95; inverters work at 1

ENGINE = DSS.NewContext()
ENGINE.Text.Command = f'redirect "{FOLDER / "street.dss"}"'
for row in HOMES:
    ENGINE.Text.Commands(
        "new line.{home} phases=1 bus1={bus}.{phase} bus2={home}.1 linecode=service "
        "length={service_m} units=m\n"
        "new load.{home} phases=1 bus1={home}.1 kv=0.23 vminpu=0.7 vmaxpu=1.3".format(**row)
    )


def simulate(export_kw, load_kw, grid_pu, load_error, grid_error_pu):
    """Each home's inverter feeds in its `export_kw`. `load_error` has a share for each phase."""
    circuit = ENGINE.ActiveCircuit
    ENGINE.Text.Command = "set mode=snapshot"  # or it would start from the last point's solution
    ENGINE.Text.Command = f"edit vsource.source pu={grid_pu + grid_error_pu}"
    for home, load in zip(HOMES, circuit.Loads, strict=True):
        used_kw = load_kw * float(home["demand"]) * (1 + load_error[int(home["phase"]) - 1])
        load.kW, load.kvar = used_kw - export_kw[home["home"]], KVAR_PER_KW * used_kw
    circuit.Solution.Solve()
    if not circuit.Solution.Converged:
        return {"converged": False}
    volts = dict(zip(circuit.AllNodeNames, circuit.AllBusVmag, strict=True))
    circuit.SetActiveElement("line.pillar1")
    return {
        "converged": True,
        "voltage_v": {home["home"]: volts[home["home"] + ".1"] for home in HOMES},
        "current_a": circuit.ActiveCktElement.CurrentsMagAng[:6:2],
    }


def forecasts(hours, rng):
    """A made-up forecast at each of these hours of the day, each on a day of its own."""

    def peak(at_hour, width_h):
        return np.exp(-(((hours - at_hour + 12) % 24 - 12) ** 2) / (2 * width_h**2))

    shape = 0.35 + 0.5 * peak(7.5, 1.2) + 0.25 * peak(13, 3) + 1.1 * peak(19, 2)
    load_kw = shape * rng.uniform(0.7, 1.3, len(hours))
    # The 11 kV grid sags under the evening's load, and rises with other streets' solar power.
    grid_pu = 1.04 - 0.012 * load_kw + 0.015 * peak(12.5, 2.5) * rng.uniform(0, 1, len(hours))
    return {"load_kw": load_kw, "grid_pu": grid_pu}


def draw(count, rng):
    return forecasts(rng.integers(48, size=count) / 2, rng)
