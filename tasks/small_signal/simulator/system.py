"""The network with its settings applied: its power flows, and their distance from the limits."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from orchestrator.errors import InputError

from ...network import AcFlow, Network
from ..settings import GeneratorSettings, SmallSignalSettings

INTACT = np.zeros(1, dtype=int)  # as a list of cases
_STEP_MW = 0.05  # of the central differences for the loss gradient


@dataclass(frozen=True, eq=False)
class Flows:
    """A row for each power flow. Where one did not converge, its figures are NaN."""

    case: np.ndarray
    voltage_pu: np.ndarray
    output_mva: np.ndarray
    """Complex, by generator."""
    branch_mva: np.ndarray
    """The larger of the two ends."""

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))


class System:
    """Generators run from the slack through the others by bus number. Case 0 is the intact grid.

    A dispatch is the output of every generator but the slack.
    """

    def __init__(self, network: Network, settings: SmallSignalSettings) -> None:
        units = network.generators
        order = _generator_order(network)
        self.names: tuple[str, ...] = tuple(units.name[order])
        given = _generator_settings(network, self.names, settings)

        def column(key: str) -> np.ndarray:
            pairs = zip(given, getattr(units, key)[order], strict=True)
            return np.array(
                [own if getattr(g, key) is None else getattr(g, key) for g, own in pairs]
            )

        self.flow = AcFlow(network)
        self.frequency_hz = settings.frequency_hz
        self.buses = units.bus[order]
        self.machines = tuple(settings.machines[g.machine] for g in given)
        self.voltage_pu = column("voltage_pu")
        self.mw = np.array([column("min_mw"), column("max_mw")])
        self.mvar = np.array([column("min_mvar"), column("max_mvar")])
        if not settings.slack_reactive_limits:
            self.mvar[:, 0] = -np.inf, np.inf
        self.bus_pu = np.array([network.buses.min_pu, network.buses.max_pu])
        if settings.voltage_limits_pu:
            self.bus_pu[0], self.bus_pu[1] = settings.voltage_limits_pu
        self.limit_mva = settings.rating_factor * _ratings(network, settings)
        self.outages = self._outages(settings)
        self.admittance_pu = np.array([self.flow.admittance_pu(o).toarray() for o in self.outages])
        self.load_mw = float(network.buses.load_mw.sum())
        self._check_limits()

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(f"gen_{name}_mw" for name in self.names[1:])

    @property
    def prices(self) -> tuple[str, ...]:
        return tuple(f"price_{name}_per_mwh" for name in self.names)

    @property
    def bounds_mw(self) -> np.ndarray:
        """The lowest and the highest dispatch."""
        return self.mw[:, 1:]

    @property
    def cases(self) -> np.ndarray:
        return np.arange(len(self.outages))

    @property
    def case_names(self) -> list[str]:
        branches = self.flow.network.branches
        return ["intact", *(f"without {branches.name[at]}" for at in self.outages[1:])]

    @property
    def limit_names(self) -> list[str]:
        """Of the columns of ``headroom``."""
        network, units = self.flow.network, [f"gen_{name}" for name in self.names]
        buses = [f"bus_{number}" for number in network.buses.number]
        names = [
            f"{owner}_{side}_{unit}"
            for owners, unit in ((units[:1], "mw"), (units, "mvar"), (buses, "pu"))
            for side in ("min", "max")
            for owner in owners
        ]
        return [*names, *(f"branch_{name}_mva" for name in network.branches.name)]

    def solve(self, dispatches: np.ndarray, cases: np.ndarray) -> Flows:
        """Each of the cases for the first dispatch, then each for the second, and so on."""
        buses = self.flow.network.buses
        load = buses.load_mw + 1j * buses.load_mvar
        injection = np.tile(-load, (len(dispatches) * len(cases), 1))
        injection[:, self.buses[1:]] += np.repeat(dispatches, len(cases), axis=0)
        setpoint = np.full(len(buses), np.nan)
        setpoint[self.buses] = self.voltage_pu
        case = np.tile(cases, len(dispatches))
        solution = self.flow.solve(injection, setpoint_pu=setpoint, outage=self.outages[case])
        start, end = self.flow.branch_flows_mva(solution)
        output = (solution.injection_mva + load)[:, self.buses]
        return Flows(case, solution.voltage_pu, output, np.maximum(np.abs(start), np.abs(end)))

    def headroom(self, flows: Flows) -> np.ndarray:
        """How far each flow is inside each limit, in MW, Mvar, pu and MVA; negative outside."""
        ranges = (
            (flows.output_mva.real[:, :1], self.mw[:, :1]),
            (flows.output_mva.imag, self.mvar),
            (np.abs(flows.voltage_pu), self.bus_pu),
        )
        sides = [side for at, (low, high) in ranges for side in (at - low, high - at)]
        return np.hstack([*sides, self.limit_mva - flows.branch_mva])

    def slack_mw(self, dispatches: np.ndarray) -> np.ndarray:
        """The slack's output in the intact grid."""
        return self.solve(dispatches, INTACT).output_mva[:, 0].real

    def losses(self, dispatch: np.ndarray) -> tuple[float, np.ndarray]:
        """The intact grid's losses in MW, and their gradient."""
        steps = _STEP_MW * np.eye(len(dispatch))
        points = np.vstack([dispatch, dispatch + steps, dispatch - steps])
        losses = self.slack_mw(points) + points.sum(axis=1) - self.load_mw
        up, down = np.split(losses[1:], 2)
        return float(losses[0]), (up - down) / (2 * _STEP_MW)

    def _outages(self, settings: SmallSignalSettings) -> np.ndarray:
        network = self.flow.network
        exempt = {at for n in settings.exempt_outages for at in _find(network, "exempt_outages", n)}
        lost = [at for at in range(len(network.branches)) if at not in exempt]
        if splitting := [network.branches.name[at] for at in lost if self.flow.splits(at)]:
            raise InputError(
                f"task.exempt_outages must list {', '.join(splitting)}: the loss of such a branch "
                f"splits {network.name}, so that no dispatch could be secure"
            )
        return np.array([-1, *lost])

    def _check_limits(self) -> None:
        for unit, name in enumerate(self.names):
            where = f"task.generators.{name}"
            for label, (low, high) in (("mw", self.mw[:, unit]), ("mvar", self.mvar[:, unit])):
                if not low <= high:
                    raise InputError(
                        f"{where}: min_{label} ({low:g}) is above max_{label} ({high:g})"
                    )
            if unit and not np.isfinite(self.mw[:, unit]).all():
                raise InputError(f"{where} needs min_mw and max_mw, which the case does not give")
            held, (low, high) = self.voltage_pu[unit], self.bus_pu[:, self.buses[unit]]
            if np.isnan(held):
                raise InputError(f"{where} needs voltage_pu, which the case does not give")
            if not low <= held <= high:
                raise InputError(
                    f"{where}: voltage_pu is {held:g}, outside its bus's limits of {low:g} to "
                    f"{high:g}. Change it, or task.voltage_limits_pu"
                )


def _generator_order(network: Network) -> np.ndarray:
    bus = network.generators.bus
    if network.buses.slack.sum() != 1 or network.slack not in bus or len(bus) < 2:
        raise InputError(f"{network.name} needs one slack generator and at least one other")
    if len(shared := np.flatnonzero(np.bincount(bus) > 1)):
        raise InputError(
            f"{network.name} has several generators at bus {network.buses.number[shared[0]]}; "
            "merge them into one"
        )
    return np.lexsort([network.buses.number[bus], bus != network.slack])


def _generator_settings(
    network: Network, names: tuple[str, ...], settings: SmallSignalSettings
) -> list[GeneratorSettings]:
    for name, entry in settings.generators.items():
        if name not in names:
            raise InputError(
                f"task.generators.{name}: {network.name} has generators at buses {', '.join(names)}"
            )
        if entry.machine not in settings.machines:
            raise InputError(
                f"task.generators.{name}.machine: {entry.machine!r} is not in task.machines, "
                f"which has {', '.join(settings.machines) or 'none'}"
            )
    if missing := [name for name in names if name not in settings.generators]:
        raise InputError(f"task.generators gives no machine for bus {', '.join(missing)}")
    return [settings.generators[name] for name in names]


def _ratings(network: Network, settings: SmallSignalSettings) -> np.ndarray:
    ratings = network.branches.rating_mva.copy()
    for name, rating in settings.ratings_mva.items():
        ratings[_find(network, "ratings_mva", name)] = rating
    return ratings


def _find(network: Network, key: str, name: str) -> list[int]:
    try:
        return network.find_branches(name).tolist()
    except InputError as error:
        raise InputError(f"task.{key}: {error}") from error
