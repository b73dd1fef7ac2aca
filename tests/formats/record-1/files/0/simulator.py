"""An AC power flow of: substation --- town (gas engine) --- village (diesel)."""

TO_TOWN, TO_VILLAGE = 0.008 + 0.012j, 0.015 + 0.012j  # impedances, per unit on 1 MVA


def simulate(gas_mw, diesel_mw, town_mw, village_mw):
    """Takes the study's decisions and instance by name, and returns the outputs by name."""
    town = village = 1.0
    for _ in range(30):  # backward and forward sweeps
        far = (complex(village_mw - diesel_mw, 0.3 * village_mw) / village).conjugate()
        near = (complex(town_mw - gas_mw, 0.3 * town_mw) / town).conjugate() + far
        town = 1.0 - TO_TOWN * near
        village = town - TO_VILLAGE * far
    return {"voltage_pu": min(abs(town), abs(village)), "current_pu": abs(near)}
