"""OpenDSS's unbalanced power flow on a village feeder with four solar roofs."""

from dss import DSS


def simulate(school_kw, mill_kw, farm_kw, cottages_kw, farm_kvar, load_share, grid_pu):
    # Compiled for each point, so that none starts from the solution of the last.
    DSS.Text.Command = "compile village.dss"
    DSS.Text.Command = f"edit vsource.source pu={grid_pu}"
    roofs = {"school": school_kw, "mill": mill_kw, "farm": farm_kw, "cottages": cottages_kw}
    for name, kw in roofs.items():
        kvar = farm_kvar if name == "farm" else 0
        DSS.Text.Command = f"edit generator.{name} kw={kw} kvar={kvar}"
    circuit = DSS.ActiveCircuit
    circuit.Solution.LoadMult = load_share
    circuit.Solution.Solve()
    if not circuit.Solution.Converged:
        return {"converged": False}
    loading = {}
    for line in circuit.Lines:
        for phase, amperes in enumerate(circuit.ActiveCktElement.CurrentsMagAng[:6:2], start=1):
            loading[f"{line.Name}.{phase}"] = 100 * amperes / line.NormAmps
    nodes = zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True)
    return {
        "converged": True,
        "voltage_pu": {node: pu for node, pu in nodes if not node.startswith("grid.")},
        "loading_percent": loading,
        "export_kw": circuit.TotalPower[0],
    }
