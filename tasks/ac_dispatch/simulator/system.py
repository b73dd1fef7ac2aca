"""A network and the study's settings, reduced to the inputs of the power flow."""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.errors import InputError
from orchestrator.task import Inputs

from ...network import Network, Polynomial
from ...network.costs import generator_at
from ..settings import AcSettings

_UNLIMITED = 1e8  # pandapower writes 1e9 for "no limit"
_USUAL_PU = (0.9, 1.1)  # for the set-point of a bus that has no limits


@dataclass(frozen=True, eq=False)
class System:
    """The inputs are the outputs of ``units``, the set-points of ``holders``, then the loads."""

    network: Network
    slack: int
    """The generator that takes up the balance. Its output follows from the power flow."""
    units: np.ndarray
    """All other generators."""
    holders: np.ndarray
    """For each bus whose voltage is held, its first generator that does so."""
    loaded: np.ndarray
    inputs: Inputs
    outages: np.ndarray

    @property
    def decisions(self) -> int:
        return len(self.units) + len(self.holders)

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
        return np.isin(
            np.arange(len(self.network.buses)), self.network.generators.bus[self.holders]
        )

    def given(self) -> tuple[np.ndarray, np.ndarray]:
        """``inputs @ matrix + offset`` is by bus the injected MW, the Mvar, then the set-point.

        The slack's MW and the Mvar of the generators that hold a voltage are left out.
        """
        units, count = self.network.generators, len(self.network.buses)
        at = [units.bus[self.units], 2 * count + units.bus[self.holders], self.loaded]
        where = np.concatenate([*at, count + self.loaded])
        matrix = np.zeros((len(where), 3 * count))
        matrix[np.arange(len(where)), where] = np.where(
            np.arange(len(where)) < self.decisions, 1, -1
        )
        fixed = np.where(np.isnan(units.voltage_pu), units.output_mvar, 0.0)
        return matrix, np.bincount(count + units.bus, fixed, 3 * count)


def build_system(network: Network, settings: AcSettings) -> System:
    network = _with_finite_ranges(_with_prices(network, settings), settings)
    buses, generators = network.buses, network.generators
    if buses.slack.sum() > 1:
        raise InputError(
            f"{network.name} has the slack buses {', '.join(map(str, buses.number[buses.slack]))}. "
            "A dispatch balances one grid from one; switch the others off"
        )
    holds = np.flatnonzero(~np.isnan(generators.voltage_pu))
    holders = np.sort(holds[np.unique(generators.bus[holds], return_index=True)[1]])
    slack = next((at for at in holders.tolist() if generators.bus[at] == network.slack), None)
    if slack is None or generators.min_mw[slack] >= generators.max_mw[slack]:
        raise InputError(
            f"{network.name}: the first generator at the slack bus {buses.number[network.slack]} "
            "takes up the losses, so it needs a range of output. Make another bus the slack"
        )
    units = np.delete(np.arange(len(generators)), slack)
    loaded = np.flatnonzero((buses.load_mw != 0) | (buses.load_mvar != 0))
    if not len(loaded):
        raise InputError(f"{network.name} has no load in service")
    names = (
        *(f"gen_{name}_mw" for name in generators.name[units]),
        *(f"gen_{name}_pu" for name in generators.name[holders]),
        *(f"load_{bus}_{unit}" for unit in ("mw", "mvar") for bus in buses.number[loaded]),
    )
    nominal = np.r_[buses.load_mw[loaded], buses.load_mvar[loaded]]
    loads = np.sort(np.outer([settings.loads.low, settings.loads.high], nominal), axis=0)
    band = np.array([buses.min_pu, buses.max_pu])[:, generators.bus[holders]]
    band = np.where((band > 0.1) & (band < 1.9), band, np.array(_USUAL_PU)[:, None])
    ends = np.hstack([[generators.min_mw[units], generators.max_mw[units]], band, loads]) + 0.0
    inputs = Inputs(names, *ends)
    return System(network, slack, units, holders, loaded, inputs, _outages(network, settings))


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
    rigid = (units.min_mvar == units.max_mvar) & (units.bus != network.slack)
    units = replace(
        units,
        min_mw=np.maximum(units.min_mw, -ample),
        max_mw=np.minimum(units.max_mw, ample),
        min_mvar=np.where(units.min_mvar > -_UNLIMITED, units.min_mvar, -np.inf),
        max_mvar=np.where(units.max_mvar < _UNLIMITED, units.max_mvar, np.inf),
        voltage_pu=np.where(rigid, np.nan, units.voltage_pu),
        output_mvar=np.where(rigid, units.min_mvar, units.output_mvar),
    )
    return replace(network, generators=units)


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
