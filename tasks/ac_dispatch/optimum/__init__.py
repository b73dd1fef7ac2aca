"""The optimal power flow of the intact grid: a local optimum, or a proof that there is none."""

from .power_flow import optimal_inputs
from .relaxation import proved_shortfall_mw

__all__ = ["optimal_inputs", "proved_shortfall_mw"]
