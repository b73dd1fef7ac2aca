"""A battery and a solar roof at the far end of the village feeder, hour by hour."""

import pyomo.environ as pyo

HOURS, CAPACITY_KWH, EFFICIENCY = range(24), 200, 0.95


def simulate(battery_kw, solar_kw, load_share):
    """One hour, by OpenDSS. The battery's power is positive when it feeds the grid."""
    from dss import DSS

    DSS.Text.Command = "compile village.dss"
    DSS.Text.Command = f"edit generator.farm kw={solar_kw} kvar=0"
    DSS.Text.Command = f"edit generator.mill kw={battery_kw} kvar=0"
    circuit = DSS.ActiveCircuit
    circuit.Solution.LoadMult = load_share
    circuit.Solution.Solve()
    if not circuit.Solution.Converged:
        return {"converged": False}
    nodes = zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True)
    return {
        "converged": True,
        "voltage_pu": {node: pu for node, pu in nodes if not node.startswith("grid.")},
        "export_kw": circuit.TotalPower[0],
    }


def build():
    """The day. A variable that is named like an output of the simulator stands for it."""
    m = pyo.ConcreteModel()
    m.price, m.sun_kw = (pyo.Param(HOURS, mutable=True, initialize=0.0) for _ in range(2))
    m.solar_kw, m.export_kw = pyo.Var(HOURS), pyo.Var(HOURS)
    m.charge_kw, m.discharge_kw = (pyo.Var(HOURS, bounds=(0, 80)) for _ in range(2))
    m.stored_kwh = pyo.Var(HOURS, bounds=(0, CAPACITY_KWH))
    m.battery_kw = pyo.Expression(HOURS, rule=lambda m, t: m.discharge_kw[t] - m.charge_kw[t])
    m.sun = pyo.Constraint(HOURS, rule=lambda m, t: m.solar_kw[t] <= m.sun_kw[t])

    @m.Constraint(HOURS)
    def storage(m, t):
        gain = EFFICIENCY * m.charge_kw[t] - m.discharge_kw[t] / EFFICIENCY
        return m.stored_kwh[t] == m.stored_kwh[(t - 1) % 24] + gain

    m.revenue = pyo.Objective(
        expr=sum(m.price[t] * m.export_kw[t] for t in HOURS), sense=pyo.maximize
    )
    return m
