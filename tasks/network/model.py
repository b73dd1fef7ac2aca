"""A power network as plain arrays: only what is in service and connected to a slack bus."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orchestrator.errors import InputError


@dataclass(frozen=True)
class Polynomial:
    """Cost per hour: Σ coefficients[i] · MW^i."""

    coefficients: tuple[float, ...]


@dataclass(frozen=True)
class Piecewise:
    """Cost per hour, linear between points of rising output and continued beyond the ends."""

    mw: tuple[float, ...]
    cost: tuple[float, ...]


Cost = Polynomial | Piecewise


@dataclass(frozen=True, eq=False)
class Buses:
    number: np.ndarray
    """As the case numbers them. Everything else refers to a bus by its position here."""
    slack: np.ndarray
    angle_deg: np.ndarray
    """Fixed at a slack bus. Elsewhere it is only where a power flow may start."""
    load_mw: np.ndarray
    """Net of generation that cannot be dispatched."""
    load_mvar: np.ndarray
    shunt_pu: np.ndarray
    """Admittance to ground, g + jb."""
    min_pu: np.ndarray
    max_pu: np.ndarray
    start_pu: np.ndarray | None = None
    """The magnitudes stored in the file, from which a power flow may start."""
    voltage_load_mva: np.ndarray | None = None
    """Shape (buses, 2): the complex parts of the load that rise with U, and with U², at 1 pu."""

    def __len__(self) -> int:
        return len(self.number)

    def voltage_loads_mva(self, load_mva: np.ndarray | None = None) -> np.ndarray:
        """Those parts of other loads, of shape (..., buses). They keep their shares."""
        parts = self.voltage_load_mva
        if parts is None or load_mva is None:
            return np.zeros((len(self), 0), dtype=complex) if parts is None else parts
        mw, mvar = (
            np.divide(given, own, out=np.ones(given.shape), where=own != 0)[..., None]
            for given, own in ((load_mva.real, self.load_mw), (load_mva.imag, self.load_mvar))
        )
        return mw * parts.real + 1j * mvar * parts.imag


def load_rise(parts: np.ndarray, magnitude_pu: np.ndarray) -> np.ndarray:
    """What loads with these voltage-dependent parts draw beyond their power at 1 pu."""
    powers = magnitude_pu[..., None] ** np.arange(1, parts.shape[-1] + 1)
    return (parts * (powers - 1)).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Branches:
    """π sections behind an ideal transformer at the start, as in MATPOWER."""

    start: np.ndarray
    end: np.ndarray
    name: np.ndarray
    """The two bus numbers, as in ``16-19``. Parallel branches are ``42-49/1`` and ``42-49/2``."""
    impedance_pu: np.ndarray
    start_shunt_pu: np.ndarray
    end_shunt_pu: np.ndarray
    tap: np.ndarray
    shift_deg: np.ndarray
    rating_mva: np.ndarray
    """Infinite where there is no limit."""
    transformer: np.ndarray
    angle_limits_deg: np.ndarray | None = None
    """Shape (branches, 2): the range of the start's angle less the end's. Infinite if open."""

    def __len__(self) -> int:
        return len(self.start)

    @property
    def admittances_pu(self) -> np.ndarray:
        """For each branch: start to start, start to end, end to start and end to end."""
        series, ratio = 1 / self.impedance_pu, self.tap * np.exp(1j * np.radians(self.shift_deg))
        own = (series + self.start_shunt_pu) / self.tap**2, series + self.end_shunt_pu
        return np.column_stack([own[0], -series / ratio.conj(), -series / ratio, own[1]])


@dataclass(frozen=True, eq=False)
class Generators:
    bus: np.ndarray
    name: np.ndarray
    """The bus number, as in ``30``. Several at one bus are ``30_1`` and ``30_2``."""
    output_mw: np.ndarray
    output_mvar: np.ndarray
    voltage_pu: np.ndarray
    """The set-point, or NaN for a unit that holds its reactive output instead."""
    min_mw: np.ndarray
    max_mw: np.ndarray
    min_mvar: np.ndarray
    max_mvar: np.ndarray
    cost: np.ndarray
    """A ``Cost`` each, or None where the case gives none."""
    regulated: np.ndarray | None = None
    """The number of the bus whose voltage the set-point is, where that can be another."""
    share: np.ndarray | None = None
    """Plants that hold one bus share their Mvar in these proportions."""
    curve: np.ndarray | None = None
    """Shape (units, 2, 2): Mvar at 0 MW and Mvar per MW, of a line below the reactive output and
    of one above it. A missing line is infinite, and equal lines fix the power factor."""

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def tied(self) -> np.ndarray:
        """Whose reactive output is a fixed line in its active one."""
        if self.curve is None:
            return np.zeros(len(self), dtype=bool)
        return (self.curve[:, 0] == self.curve[:, 1]).all(axis=1)

    def reactive_mvar(self, output_mw: np.ndarray) -> np.ndarray:
        """At these outputs, before a unit that holds a voltage adds what that takes."""
        if self.curve is None:
            return self.output_mvar
        on_line = self.curve[:, 0, 0] + self.curve[:, 0, 1] * output_mw
        return np.where(self.tied & np.isnan(self.voltage_pu), on_line, self.output_mvar)

    def reactive_range_mvar(self, output_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At these outputs, within the limits and the capability curve."""
        if self.curve is None:
            return self.min_mvar, self.max_mvar
        low, high = (self.curve[:, end, 0] + self.curve[:, end, 1] * output_mw for end in (0, 1))
        return np.maximum(self.min_mvar, low), np.minimum(self.max_mvar, high)


NO_CURVE = ((-np.inf, 0.0), (np.inf, 0.0))


_UNDIGESTED = ("start_pu", "angle_limits_deg")  # neither changes a power flow
Table = TypeVar("Table", Buses, Branches, Generators)


def take(table: Table, rows: np.ndarray) -> Table:
    """The rows at some positions, or under a mask."""
    columns = {column.name: getattr(table, column.name) for column in fields(table)}
    return replace(table, **{name: c[rows] for name, c in columns.items() if c is not None})


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    reactive_limits: bool = False
    """Whether the file asks that power flows keep to the generators' reactive limits."""
    switches_back: bool = False
    """Whether a plant at such a limit may hold its voltage again, as in PSS/E."""
    unmodelled: tuple[str, ...] = ()
    """What a power flow can do without and an optimal dispatch cannot, each with its remedy."""
    unmodelled_ac: tuple[str, ...] = ()
    """The same, for an AC dispatch alone."""

    @property
    def slack(self) -> int:
        """The position of the first slack bus, or 0 in a part that has none."""
        return int(np.argmax(self.buses.slack))

    @property
    def incidence(self) -> sparse.csr_array:
        """Branches by buses: 1 at the start and -1 at the end."""
        identity = sparse.eye_array(len(self.buses), format="csr")
        return identity[self.branches.start] - identity[self.branches.end]

    @property
    def fingerprint(self) -> str:
        """A digest of the data, whatever file they came from. Angle limits are not among them."""
        tables = (self.buses, self.branches, self.generators)
        columns = [(table, c.name) for table in tables for c in fields(table)]
        kept = (getattr(table, name) for table, name in columns if name not in _UNDIGESTED)
        data = [column.tolist() for column in kept if column is not None]
        if self.reactive_limits:
            data.append("reactive limits")
        return hashlib.sha256(repr((self.base_mva, data)).encode()).hexdigest()

    def bus(self, number: int) -> int:
        """The position of the bus with this case number."""
        found = np.flatnonzero(self.buses.number == number)
        if not len(found):
            raise InputError(f"{self.name} has no bus {number} in service")
        return int(found[0])

    def find_branches(self, name: str) -> np.ndarray:
        """Positions for ``16-19`` (either way round, all circuits) or ``42-49/2`` (one)."""
        parts = re.fullmatch(r"\s*(\d+)\s*[-–]\s*(\d+)\s*(/\d+)?\s*", name)
        if not parts:
            raise InputError(f"{name!r} is not a branch; write its two bus numbers, as in 16-19")
        one, other, circuit = parts.groups()
        wanted = [f"{one}-{other}{circuit or ''}", f"{other}-{one}{circuit or ''}"]
        names = [known if circuit else known.partition("/")[0] for known in self.branches.name]
        found = np.flatnonzero(np.isin(names, wanted))
        if not len(found):
            raise InputError(f"{self.name} has no branch {name} in service")
        return found

    def islands(self, without: Sequence[int] | np.ndarray = ()) -> np.ndarray:
        """For each bus, the number of its connected part once some branches are out."""
        ends = tuple(
            np.delete(at, list(without)) for at in (self.branches.start, self.branches.end)
        )
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(self.buses),) * 2)
        return connected_components(graph, directed=False)[1]

    def bridges(self) -> np.ndarray:
        """For each branch, whether its loss splits its grid. Tarjan's search, in linear time."""
        near: list[list[tuple[int, int]]] = [[] for _ in range(len(self.buses))]
        ends = zip(self.branches.start.tolist(), self.branches.end.tolist(), strict=True)
        for branch, (start, end) in enumerate(ends):
            near[start].append((end, branch))
            near[end].append((start, branch))
        bridge = np.zeros(len(self.branches), dtype=bool)
        depth, highest = [-1] * len(near), [0] * len(near)  # the least depth that a subtree meets
        for root in (bus for bus in range(len(near)) if depth[bus] < 0):
            depth[root], path = 0, [(root, -1)]
            while path:
                bus, entered = path[-1]
                if near[bus]:
                    other, branch = near[bus].pop()
                    if depth[other] < 0:
                        depth[other] = highest[other] = len(path)
                        path.append((other, branch))
                    elif branch != entered:
                        highest[bus] = min(highest[bus], depth[other])
                    continue
                path.pop()
                if path:
                    bridge[entered] = highest[bus] == depth[bus]
                    highest[path[-1][0]] = min(highest[path[-1][0]], highest[bus])
        return bridge

    def references(self) -> np.ndarray:
        """For each bus, the first slack bus of its grid. A lone grid with none takes bus 0."""
        island, slack = self.islands(), np.flatnonzero(self.buses.slack)
        supplied, first = np.unique(island[slack], return_index=True)
        if not island.any():
            return np.full(len(island), self.slack)
        for bus in self.buses.number[~np.isin(island, supplied)]:
            raise InputError(
                f"{self.name} has several separate grids, and that of bus {bus} has no slack bus"
            )
        return slack[first][island]

    def part(self, keep: np.ndarray) -> Self:
        """The buses under a mask, with their generators and the branches between them."""
        position = np.cumsum(keep) - 1
        branches = take(self.branches, keep[self.branches.start] & keep[self.branches.end])
        generators = take(self.generators, keep[self.generators.bus])
        return replace(
            self,
            buses=take(self.buses, keep),
            branches=replace(branches, start=position[branches.start], end=position[branches.end]),
            generators=replace(generators, bus=position[generators.bus]),
        )


def warn_unsupplied(network: str, numbers: np.ndarray) -> None:
    if len(numbers):
        shown = ", ".join(map(str, numbers[:20])) + (", …" if len(numbers) > 20 else "")
        logging.getLogger(__name__).warning(
            "%s: buses with no path to a slack bus are left out, with their loads: %s",
            network,
            shown,
        )


def branch_names(start_numbers: np.ndarray, end_numbers: np.ndarray) -> np.ndarray:
    pairs = list(zip(start_numbers.tolist(), end_numbers.tolist(), strict=True))
    return _numbered([f"{a}-{b}" for a, b in pairs], [frozenset(pair) for pair in pairs], "/")


def generator_names(bus_numbers: np.ndarray) -> np.ndarray:
    return _numbered([str(number) for number in bus_numbers], bus_numbers.tolist(), "_")


def _numbered(names: list[str], keys: Sequence[object], separator: str) -> np.ndarray:
    total, seen = Counter(keys), Counter[object]()
    unique = []
    for name, key in zip(names, keys, strict=True):
        seen[key] += 1
        unique.append(name if total[key] == 1 else f"{name}{separator}{seen[key]}")
    return np.array(unique, dtype=object)


def case_name(lost: str | None) -> str:
    """What follows a limit's name, for the intact grid or for the loss of this branch."""
    return "in the intact grid" if lost is None else f"after the loss of {lost}"
