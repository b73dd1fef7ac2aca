"""Power networks: loading, and the DC and AC power flows that the studies share."""

from .ac import AcFlow, AcSolution, Droop
from .costs import GeneratorName, cost_at, cost_lines, price_at
from .dc import DcFactors, DcFlow, dc_flow, outage_factors
from .loading import NetworkSource, load_network
from .loads import LoadSettings
from .model import Cost, Network, Piecewise, Polynomial
from .sensitivity import Sensitivity
from .snapshot import store_network, stored_network

__all__ = [
    "AcFlow",
    "AcSolution",
    "Cost",
    "DcFactors",
    "DcFlow",
    "Droop",
    "GeneratorName",
    "LoadSettings",
    "Network",
    "NetworkSource",
    "Piecewise",
    "Polynomial",
    "Sensitivity",
    "cost_at",
    "cost_lines",
    "dc_flow",
    "load_network",
    "outage_factors",
    "price_at",
    "store_network",
    "stored_network",
]
