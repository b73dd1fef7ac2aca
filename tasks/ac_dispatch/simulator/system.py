"""A network and the study's settings, reduced to the inputs of the power flow."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from orchestrator.errors import InputError
from orchestrator.task import Inputs

from ...network import Network, Polynomial
from ...network.costs import generator_at
from ...network.model import Generators
from ...network.regulation import regulated_buses
from ..settings import AcSettings

_UNLIMITED = 1e8  # pandapower writes 1e9 for "no limit"
_ROUNDING_MW = 1e-9
# A reactive range below both this many pu and this share of the load is within the planes' errors.
_WEAK_PU, _WEAK_SHARE = 0.02, 2e-4
_USUAL_PU = (0.9, 1.1)  # for the set-point of a bus that has no limits


@dataclass(frozen=True, eq=False)
class System:
    """The inputs are the MW of ``units``, the set-points of ``holders``, the Mvar of ``reactive``,
    and then the loads."""

    network: Network
    slack: int
    """The generator that takes up the balance. Its output follows from the power flow."""
    units: np.ndarray
    """All other generators."""
    holders: np.ndarray
    """For each bus whose voltage is held, the first generator that does so."""
    regulated: np.ndarray
    """Those buses."""
    follows: np.ndarray
    """For each generator, the position in ``holders`` of the set-point that it keeps, or -1."""
    reactive: np.ndarray
    """The generators that hold no voltage, and have a range of Mvar."""
    loaded: np.ndarray
    inputs: Inputs
    outages: np.ndarray

    @property
    def decisions(self) -> int:
        return len(self.units) + len(self.holders) + len(self.reactive)

    @property
    def loads(self) -> tuple[str, ...]:
        return self.inputs.names[self.decisions :]

    @property
    def nominal(self) -> np.ndarray:
        """Each load's MW, and then each one's Mvar."""
        buses = self.network.buses
        return np.r_[buses.load_mw[self.loaded], buses.load_mvar[self.loaded]]

    @property
    def held(self) -> np.ndarray:
        """For each bus, whether its generators hold a voltage."""
        plants = self.network.generators.bus[self.follows >= 0]
        return np.isin(np.arange(len(self.network.buses)), plants)

    def load_mva(self, loads: np.ndarray) -> np.ndarray:
        """Complex and by bus, from values of the ``loads`` in the last axis."""
        by_bus = np.zeros((*loads.shape[:-1], len(self.network.buses)), dtype=complex)
        mw, mvar = np.split(loads, 2, axis=-1)
        by_bus[..., self.loaded] = mw + 1j * mvar
        return by_bus

    def given(self) -> tuple[sparse.csr_array, np.ndarray]:
        """``matrix @ inputs + offset`` is by bus the injected MW, the Mvar, then the set-point.

        The slack's MW and the Mvar of the generators that hold a voltage are left out.
        """
        units, count = self.network.generators, len(self.network.buses)
        free, outputs = np.isnan(units.voltage_pu), np.arange(len(self.units))
        fixed = units.reactive_mvar(np.zeros(len(units)))
        slope = (units.reactive_mvar(np.ones(len(units))) - fixed)[self.units]
        fixed = np.where(free & ~np.isin(np.arange(len(units)), self.reactive), fixed, 0.0)
        plants, first = np.unique(units.bus[~free], return_index=True)
        after = len(self.units) + len(self.holders)
        parts = [
            (units.bus[self.units], outputs, 1.0),
            (count + units.bus[self.units], outputs, slope),
            (2 * count + plants, len(self.units) + self.follows[~free][first], 1.0),
            (count + units.bus[self.reactive], np.arange(after, self.decisions), 1.0),
            (
                np.r_[self.loaded, count + self.loaded],
                self.decisions + np.arange(len(self.loads)),
                -1.0,
            ),
        ]
        rows, columns, weights = np.hstack([np.broadcast_arrays(*part) for part in parts])
        places, shape = (rows.astype(int), columns.astype(int)), (3 * count, len(self.inputs.names))
        matrix = sparse.csr_array((weights, places), shape=shape)
        matrix.eliminate_zeros()
        return matrix, np.bincount(count + units.bus, fixed, 3 * count)


def without_weak_plants(network: Network) -> Network:
    """A plant with almost no range cannot hold a voltage, so its Mvar is decided instead."""
    units, holds = network.generators, ~np.isnan(network.generators.voltage_pu)
    width = np.bincount(
        units.bus[holds], (units.max_mvar - units.min_mvar)[holds], len(network.buses)
    )
    least = min(_WEAK_PU * network.base_mva, _WEAK_SHARE * np.abs(network.buses.load_mw).sum())
    weak = ((width < least) & ~network.buses.slack)[units.bus]
    return replace(
        network, generators=replace(units, voltage_pu=np.where(weak, np.nan, units.voltage_pu))
    )


def build_system(network: Network, settings: AcSettings) -> System:
    network = _with_finite_ranges(_with_prices(network, settings), settings)
    buses, generators = network.buses, network.generators
    if buses.slack.sum() > 1:
        raise InputError(
            f"{network.name} has the slack buses {', '.join(map(str, buses.number[buses.slack]))}. "
            "A dispatch balances one grid from one; switch the others off"
        )
    holds, target = ~np.isnan(generators.voltage_pu), regulated_buses(network)[generators.bus]
    holders = np.sort(np.flatnonzero(holds)[np.unique(target[holds], return_index=True)[1]])
    number = {bus: at for at, bus in enumerate(target[holders].tolist())}
    follows = np.where(holds, [number.get(bus, -1) for bus in target.tolist()], -1)
    slack = next((at for at in holders.tolist() if generators.bus[at] == network.slack), None)
    if slack is None or generators.min_mw[slack] >= generators.max_mw[slack]:
        raise InputError(
            f"{network.name}: the first generator at the slack bus {buses.number[network.slack]} "
            "takes up the losses, so it needs a range of output. Make another bus the slack"
        )
    units = np.delete(np.arange(len(generators)), slack)
    mvar = np.array([generators.min_mvar, generators.max_mvar])
    ranged = np.isfinite(mvar).all(axis=0) & (mvar[0] < mvar[1])
    reactive = np.flatnonzero(ranged & ~holds & ~generators.tied)
    loaded = np.flatnonzero((buses.load_mw != 0) | (buses.load_mvar != 0))
    if not len(loaded):
        raise InputError(f"{network.name} has no load in service")
    names = (
        *(f"gen_{name}_mw" for name in generators.name[units]),
        *(f"gen_{name}_pu" for name in generators.name[holders]),
        *(f"gen_{name}_mvar" for name in generators.name[reactive]),
        *(f"load_{bus}_{unit}" for unit in ("mw", "mvar") for bus in buses.number[loaded]),
    )
    nominal = np.r_[buses.load_mw[loaded], buses.load_mvar[loaded]]
    loads = np.sort(np.outer([settings.loads.low, settings.loads.high], nominal), axis=0)
    band = np.array([buses.min_pu, buses.max_pu])[:, target[holders]]
    band = np.where((band > 0.1) & (band < 1.9), band, np.array(_USUAL_PU)[:, None])
    mw = np.array([generators.min_mw[units], generators.max_mw[units]])
    inputs = Inputs(names, *(np.hstack([mw, band, mvar[:, reactive], loads]) + 0.0))
    roles = (slack, units, holders, target[holders], follows, reactive, loaded)
    return System(network, *roles, inputs, _outages(network, settings))


def _with_prices(network: Network, settings: AcSettings) -> Network:
    costs = network.generators.cost.copy()
    for name, price in settings.cost_per_mwh.items():
        costs[generator_at(network, name, "task.cost_per_mwh")] = Polynomial((0.0, price))
    return replace(network, generators=replace(network.generators, cost=costs))


def _with_finite_ranges(network: Network, settings: AcSettings) -> Network:
    """A unit without a reactive range cannot hold a voltage, so it holds its one output."""
    units = network.generators
    for at in np.flatnonzero((units.min_mw > units.max_mw) | (units.min_mvar > units.max_mvar)):
        raise InputError(
            f"{network.name}: generator {units.name[at]} has a minimum above its maximum"
        )
    ends = np.abs([units.min_mw, units.max_mw])
    ample = ends[ends < _UNLIMITED].sum()
    ample += np.abs(network.buses.load_mw).sum() * max(2.0, 2 * settings.loads.high)
    rigid = (units.min_mvar == units.max_mvar) & ~units.tied
    free = np.isnan(units.voltage_pu) | ((rigid | units.tied) & (units.bus != network.slack))
    within = np.clip(units.output_mvar, units.min_mvar, units.max_mvar)
    # A plant that holds a far bus gives its share, and nothing beside it.
    held = units.output_mvar if units.regulated is None else 0.0
    units = replace(
        units,
        min_mw=np.maximum(units.min_mw, -ample),
        max_mw=np.minimum(units.max_mw, ample),
        min_mvar=np.where(units.min_mvar > -_UNLIMITED, units.min_mvar, -np.inf),
        max_mvar=np.where(units.max_mvar < _UNLIMITED, units.max_mvar, np.inf),
        voltage_pu=np.where(free, np.nan, units.voltage_pu),
        output_mvar=np.where(free, within, held),
    )
    return replace(network, generators=_within_curves(units, network.name))


def _within_curves(units: Generators, network: str) -> Generators:
    """Without the outputs at which a unit's capability curve leaves it no Mvar at all."""
    if units.curve is None:
        return units
    low, high = units.min_mw.copy(), units.max_mw.copy()
    flat = np.zeros(len(units))
    floors = (units.curve[:, 0], np.column_stack([units.min_mvar, flat]))
    ceilings = (units.curve[:, 1], np.column_stack([units.max_mvar, flat]))
    for floor, ceiling in product(floors, ceilings):
        width, slope = (ceiling - floor).T
        closes = np.divide(-width, slope, out=flat.copy(), where=slope != 0)
        low = np.where(slope > 0, np.maximum(low, closes), low)
        high = np.where(slope < 0, np.minimum(high, closes), high)
        high[(slope == 0) & (width < 0)] = -np.inf
    for name in units.name[low > high + _ROUNDING_MW]:
        raise InputError(f"{network}: the capability curve of generator {name} allows no output")
    return replace(units, min_mw=np.minimum(low, high), max_mw=high)


def _outages(network: Network, settings: AcSettings) -> np.ndarray:
    def named(key: str, names: tuple[str, ...]) -> np.ndarray:
        try:
            found = [at for name in names for at in network.find_branches(name)]
        except InputError as error:
            raise InputError(f"task.{key}: {error}") from None
        return np.isin(np.arange(len(network.branches)), found)

    splits, kept = network.bridges(), ~named("skip_outages", settings.skip_outages)
    if isinstance(settings.outages, str):
        kept &= ~splits & (~network.branches.transformer | (settings.outages == "all"))
        return np.flatnonzero(kept & (settings.outages != "none"))
    kept &= named("outages", settings.outages)
    for name in network.branches.name[kept & splits]:
        raise InputError(f"task.outages: the loss of {name} splits the grid, which has one slack")
    return np.flatnonzero(kept)
