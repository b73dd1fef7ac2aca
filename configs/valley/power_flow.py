"""OpenDSS's power flow on a 20 kV feeder, as the load and the wind turn out."""

from pathlib import Path

try:
    from dss import DSS
except ModuleNotFoundError:
    raise ModuleNotFoundError("OpenDSS is missing. Run: pip install dss-python") from None

FEEDER = Path(__file__).with_name("valley.dss")
WIND_FARM_MW = 4


def simulate(
    town_mw, quarry_mw, lake_mw, lake_mvar, load_mw, wind_mw, load_error=0.0, wind_error_mw=0.0
):
    # Read anew for each point, so that none starts from the solution of the last.
    DSS.Text.Command = f'redirect "{FEEDER}"'
    blowing_mw = min(max(wind_mw + wind_error_mw, 0), WIND_FARM_MW)
    plants = {"town": town_mw, "quarry": quarry_mw, "lake": lake_mw, "wind": blowing_mw}
    for name, mw in plants.items():
        mvar = lake_mvar if name == "lake" else 0
        DSS.Text.Command = f"edit generator.{name} kw={1000 * mw} kvar={1000 * mvar}"
    circuit = DSS.ActiveCircuit
    circuit.Solution.LoadMult = load_mw * (1 + load_error)
    circuit.Solution.Solve()
    if not circuit.Solution.Converged:
        return {"converged": False}
    # The feeder is balanced, so the first phase speaks for all three.
    nodes = zip(circuit.AllNodeNamesByPhase(1), circuit.AllNodeVmagPUByPhase(1), strict=True)
    return {
        "converged": True,
        "voltage_pu": {node.removesuffix(".1"): pu for node, pu in nodes if node != "grid.1"},
        "loading_percent": {
            line.Name: 100 * circuit.ActiveCktElement.CurrentsMagAng[0] / line.NormAmps
            for line in circuit.Lines
        },
    }
