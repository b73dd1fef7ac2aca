"""Power networks: loading, and the DC and AC power flows that the studies share."""

from .ac import AcFlow, AcSolution, Droop
from .dc import DcFactors, DcFlow, dc_flow, outage_factors
from .loading import NetworkSource, load_network
from .model import Cost, Network, Piecewise, Polynomial

__all__ = [
    "AcFlow",
    "AcSolution",
    "Cost",
    "DcFactors",
    "DcFlow",
    "Droop",
    "Network",
    "NetworkSource",
    "Piecewise",
    "Polynomial",
    "dc_flow",
    "load_network",
    "outage_factors",
]
