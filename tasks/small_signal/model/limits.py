"""The limits that a study on a budget learns: one for each margin that the simulator returns."""

from orchestrator.data.features import elements
from orchestrator.task import Quantity

from ..settings import ClearanceSettings
from ..simulator.security import SmallSignalSimulator

NO_CLEARANCE = ClearanceSettings(static_mw=0, upper_mw=0, slow_damping=0, fast_damping=0)


def margin_limits(simulator: SmallSignalSimulator, clearance: ClearanceSettings) -> list[Quantity]:
    """Without `outputs: margins`, there is only the worst of each kind."""
    per_mw = simulator.headroom_per_mw or {"static_margin_mw": 1.0}
    bounds = {}
    for name, slope in per_mw.items():
        upper = "_max_" in name or "_mva " in name
        distance_mw = clearance.upper_mw if upper else clearance.static_mw
        bounds[name] = float(f"{distance_mw * slope:.2g}")  # so that the report can print it
    for name in elements(simulator.outputs, "damping") or elements(
        simulator.outputs, "min_damping"
    ):
        extra = clearance.slow_damping if "[slow " in name else clearance.fast_damping
        bounds[name] = simulator.min_damping + extra
    return [Quantity(column, -1, bound) for column, bound in bounds.items()]
