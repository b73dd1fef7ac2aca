"""Batches of AC power flows on one network."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from orchestrator.errors import InputError

from .arrays import COLLAPSED_PU, Admittance, Cases, Curves
from .elimination import plan_elimination
from .model import Network, load_rise
from .reactive import ReactiveRanges
from .regulation import remote_plants
from .starts import Start, Starts

INTACT = -1
_FREE_STEPS = (np.inf,) * 20
_RELEASES = 10  # rounds in which plants leave their limits; a cycle then ends at the limits
_OTHER_ROOT_PU = 1e-3  # by which its lowest voltage is higher
_MOST_NOISE_PU = 1e-6  # no larger mismatch passes as rounding


@dataclass(frozen=True)
class Droop:
    """A unit whose reactive output follows its bus's voltage U: clip(scale · curve(U), ±limit).

    The curve is linear between its points and flat beyond them. ``scale_mvar`` and ``limit_mvar``
    are one number, or one for each row of the batch.
    """

    bus: int
    voltage_pu: Sequence[float]
    curve: Sequence[float]
    scale_mvar: ArrayLike
    limit_mvar: ArrayLike = np.inf


@dataclass(frozen=True, eq=False)
class AcSolution:
    """A row for each power flow. Where one did not converge, its figures are NaN."""

    converged: np.ndarray
    steps: np.ndarray
    voltage_pu: np.ndarray
    """Complex, by bus."""
    injection_mva: np.ndarray
    """Complex, by bus: generation less load, with what the slack, held voltages and droops add."""
    droop_mvar: np.ndarray
    """By droop unit."""
    shared: np.ndarray
    """λ of a distributed slack: each bus adds λ times its participation."""
    outage: np.ndarray
    added_mva: np.ndarray | None = None
    """Complex, by bus: what the generators there give beyond the injection that was asked for."""


class AcFlow:
    """Newton's method. The pattern and the ordering are worked out once.

    Buses and branches are given by position. Separate grids are solved together if each has a slack
    bus. An island without one needs its own ``AcFlow``, from ``network.part``.
    """

    def __init__(self, network: Network) -> None:
        self._references = network.references()
        branches, count = network.branches, len(network.buses)
        if not branches.impedance_pu.all():
            name = branches.name[branches.impedance_pu == 0][0]
            raise InputError(f"{network.name}: branch {name} has no impedance")
        self.network = network
        self._plan, slots = plan_elimination(count, branches.start, branches.end)
        series = 1 / branches.impedance_pu
        ends = zip(branches.start.tolist(), branches.end.tolist(), strict=True)
        corners = [corner for a, b in ends for corner in ((a, a), (a, b), (b, a), (b, b))]
        entries = sorted({*corners, *((bus, bus) for bus in range(count))})
        self._corners = np.array(corners, dtype=np.int64).reshape(-1, 4, 2)
        stiffness = abs(network.incidence).T @ np.abs(series)
        self._matrix = Admittance(
            first=np.searchsorted([row for row, _ in entries], range(count + 1)).astype(np.uint32),
            column=np.array([column for _, column in entries], dtype=np.uint32),
            slot=np.array([slots[entry] for entry in entries], dtype=np.uint32),
            shunt=np.array(network.buses.shunt_pu, dtype=complex),
            branch_slots=np.array([slots[at] for at in corners], dtype=np.uint32).reshape(-1, 4),
            branch_values=branches.admittances_pu,
            noise=np.minimum(4 * np.finfo(float).eps * stiffness, _MOST_NOISE_PU),
            inductive=bool((series.real >= 0).all() and (series.imag <= 0).all()),
        )
        self._starts, self.plants = Starts(network), remote_plants(network)
        self._ranges = ReactiveRanges(network)
        self._splits = np.append(network.bridges(), False)  # the last is for INTACT

    @property
    def injection_mva(self) -> np.ndarray:
        """The case's own generation less load at each bus."""
        return self.injections_mva()

    @property
    def setpoint_pu(self) -> np.ndarray:
        """The voltage that the case's generators hold at each bus, or NaN."""
        return self.setpoints_pu(self.network.generators.voltage_pu)

    def injections_mva(
        self, output_mw: ArrayLike | None = None, load_mva: ArrayLike | None = None
    ) -> np.ndarray:
        """By bus, for rows of outputs by generator and of complex loads by bus."""
        buses, units = self.network.buses, self.network.generators
        output = np.asarray(units.output_mw if output_mw is None else output_mw)
        load = np.asarray(buses.load_mw + 1j * buses.load_mvar if load_mva is None else load_mva)
        injection = np.zeros((*np.broadcast_shapes(output.shape[:-1], load.shape[:-1]), len(buses)))
        injection = injection - load.astype(complex)
        output = np.broadcast_to(output, (*injection.shape[:-1], len(units)))
        np.add.at(injection.T, units.bus, (output + 1j * units.reactive_mvar(output)).T)
        return injection

    def setpoints_pu(self, voltage_pu: ArrayLike) -> np.ndarray:
        """By bus, for rows of set-points by generator. The last unit that holds a bus counts."""
        units, voltage = self.network.generators, np.asarray(voltage_pu)
        setpoint = np.full((*voltage.shape[:-1], len(self.network.buses)), np.nan)
        holds = ~np.isnan(units.voltage_pu)
        setpoint[..., units.bus[holds]] = voltage[..., holds]
        return setpoint

    def solve(
        self,
        injection_mva: ArrayLike | None = None,
        *,
        setpoint_pu: ArrayLike | None = None,
        outage: ArrayLike = INTACT,
        participation_mw: ArrayLike | None = None,
        droops: Sequence[Droop] = (),
        tolerance_mva: float = 1e-7,
        step_limits_pu: Sequence[float] = _FREE_STEPS,
        start_pu: ArrayLike | None = None,
        reactive_limits: bool | None = None,
        load_mva: ArrayLike | None = None,
    ) -> AcSolution:
        """Solve a batch. Each array has a row for each power flow, or one row for all.

        injection_mva     P + jQ by bus; by default the case's own
        setpoint_pu       the held voltage by bus, NaN where it is free; by default the case's own.
                          Where a plant holds another bus, this stands at the plant's.
        outage            the branch that is out, or -1. One that splits the grid does not converge.
        participation_mw  by bus. Shares the balance in these proportions, in place of the slack
                          bus, which then only fixes the angle. A grid with no slack bus needs it.
        step_limits_pu    one entry for each step allowed: the most that it may move a magnitude
        start_pu          complex voltages by bus to try first, such as an earlier solution
        reactive_limits   a bus whose generators pass their limit stays at it and frees its voltage,
                          unless it is a slack bus. By default only if the file asks for this.
        load_mva          by bus, the loads at 1 pu within the injections, where they depend on the
                          voltage; by default the case's own

        A row that fails is tried from the next start: flat, the file's voltages, then a DC flow.
        With ``step_limits_pu`` there is only the first attempt.
        """
        from .newton import solve_cases  # loads numba, which deciding does without

        network, base = self.network, self.network.base_mva
        if participation_mw is None and not network.buses.slack.any():
            raise ValueError("a grid with no slack bus needs participation_mw")
        if participation_mw is not None and (self._references != network.slack).any():
            raise InputError(f"{network.name} has several separate grids, which share no slack")
        by_bus = [
            np.atleast_2d(self.injection_mva if injection_mva is None else injection_mva) / base,
            np.atleast_2d(self.setpoint_pu if setpoint_pu is None else setpoint_pu),
            np.atleast_2d(0.0 if participation_mw is None else participation_mw) / base,
        ]
        by_row = [outage, *(d.scale_mvar for d in droops), *(d.limit_mvar for d in droops)]
        rows, count = np.broadcast_shapes(
            (1, len(network.buses)),
            *(values.shape for values in by_bus),
            np.asarray(start_pu).shape,
            *((np.size(values), 1) for values in by_row),
        )

        def filled(values: ArrayLike, dtype: type, *shape: int) -> np.ndarray:
            return np.array(np.broadcast_to(values, shape), dtype=dtype, order="C")

        def by_unit(columns: list[ArrayLike]) -> np.ndarray:
            table = np.array([filled(column, float, rows) for column in columns]) / base
            return np.ascontiguousarray(table.reshape(len(columns), rows).T)

        parts = network.buses.voltage_loads_mva(None if load_mva is None else np.asarray(load_mva))
        cases = Cases(
            filled(by_bus[0], complex, rows, count),
            filled(by_bus[1], float, rows, count),
            filled(outage, np.int64, rows),
            filled(by_bus[2], float, rows, 0 if participation_mw is None else count),
            by_unit([droop.scale_mvar for droop in droops]),
            by_unit([droop.limit_mvar for droop in droops]),
            filled(parts / base, complex, rows, count, parts.shape[-1]),
        )
        for lost in cases.outage[(cases.outage < INTACT) | (cases.outage >= len(network.branches))]:
            raise ValueError(f"there is no branch at position {lost}")
        fixed = np.array(
            network.buses.slack if participation_mw is None else np.arange(count) == network.slack
        )
        curves, limits = _curves(droops, count), np.array(step_limits_pu, dtype=float)
        tolerance = tolerance_mva / base

        def attempt(some: Cases, start: Start) -> tuple[np.ndarray, ...]:
            angle, magnitude = (np.array(np.atleast_2d(part), order="C") for part in start)
            angle[:, fixed] = self._starts.flat_angle[fixed]
            grid = (self._plan, self._matrix, self.plants, fixed)
            return solve_cases(*grid, angle, magnitude, some, curves, limits, tolerance)

        def retry(again: np.ndarray, start: Start, to_beat: ArrayLike = -np.inf) -> None:
            found = attempt(Cases(*(part[again] for part in cases)), start)
            kept = np.where(found[-1] < 0, -np.inf, np.abs(found[0]).min(axis=1)) >= to_beat
            for values, new in zip(results, found, strict=True):
                values[np.flatnonzero(again)[kept]] = new[kept]

        starts = [self._starts.flat, *self._starts.fallbacks]
        if start_pu is not None:
            given = filled(start_pu, complex, rows, count)
            starts.insert(0, lambda _, which: (np.angle(given[which]), np.abs(given[which])))
        results = attempt(cases, starts[0](cases, slice(None)))
        voltage, power, droop, shared, steps = results
        whole = ~self._splits[cases.outage]
        for start in starts[1:] if step_limits_pu is _FREE_STEPS else ():
            # Another start may also find a sound state beside a root with a collapsed voltage.
            lowest = np.where(steps < 0, -np.inf, np.abs(voltage).min(axis=1))
            if not (doubtful := whole & (lowest < COLLAPSED_PU)).any():
                break
            retry(doubtful, start(cases, doubtful), lowest[doubtful] + _OTHER_ROOT_PU)
        steps[~whole] = -1

        def added() -> np.ndarray:
            beyond = power - asked.injection
            if cases.voltage_load.size:
                beyond += load_rise(cases.voltage_load, np.abs(voltage))
            for unit, bus in enumerate(curves.bus):
                beyond[:, bus] -= 1j * droop[:, unit]
            return beyond

        def resolve(moved: np.ndarray) -> None:
            before = steps[moved]
            retry(moved, (np.angle(voltage[moved]), np.abs(voltage[moved])))
            steps[moved] += np.where(steps[moved] < 0, 0, before)

        asked = cases
        if network.reactive_limits if reactive_limits is None else reactive_limits:
            asked = cases._replace(injection=cases.injection.copy(), setpoint=cases.setpoint.copy())
            for releases in reversed(range(1 + _RELEASES * network.switches_back)):
                # Each round frees a voltage, so the rounds end.
                switch = partial(self._ranges.switch, cases, tolerance=tolerance)
                while (moved := switch(added().imag, steps >= 0)).any():
                    resolve(moved)
                magnitude = np.where(steps[:, None] < 0, np.nan, np.abs(voltage))
                if (
                    not releases
                    or not (moved := self._ranges.release(cases, asked, magnitude)).any()
                ):
                    break
                resolve(moved)
        for values in (voltage, power, droop, shared):
            values[steps < 0] *= np.nan
        extra = added()
        for values in (power, droop, extra):
            values *= base
        return AcSolution(steps >= 0, steps, voltage, power, droop, shared, cases.outage, extra)

    def splits(self, outage: int) -> bool:
        """Whether the loss of this branch splits the grid."""
        if not INTACT <= outage < len(self.network.branches):
            raise ValueError(f"there is no branch at position {outage}")
        return bool(self._splits[outage])

    def outputs_mva(self, solution: AcSolution, output_mw: ArrayLike | None = None) -> np.ndarray:
        """Each generator's complex output, where ``output_mw`` went into the injections.

        As in MATPOWER, the first unit that holds a bus takes up its active balance, and all that
        hold it stand at the same point of their reactive ranges.
        """
        if solution.added_mva is None:
            raise ValueError("this solution does not come from AcFlow.solve")
        units = self.network.generators
        order = np.argsort(np.isnan(units.voltage_pu), kind="stable")
        first = order[np.unique(units.bus[order], return_index=True)[1]]
        active = units.output_mw if output_mw is None else np.asarray(output_mw)
        output = active + 1j * self._ranges.outputs_mvar(solution.added_mva.imag, active)
        output[:, first] += solution.added_mva.real[:, units.bus[first]]
        return output

    def branch_flows_mva(self, solution: AcSolution) -> tuple[np.ndarray, np.ndarray]:
        """The complex power that enters each branch at its start, and at its end."""
        branches, y = self.network.branches, self._matrix.branch_values.T
        start, end = solution.voltage_pu[:, branches.start], solution.voltage_pu[:, branches.end]
        scale = self.network.base_mva * (solution.outage[:, None] != np.arange(len(branches)))
        return (
            scale * start * (y[0] * start + y[1] * end).conj(),
            scale * end * (y[2] * start + y[3] * end).conj(),
        )

    @property
    def branch_admittances_pu(self) -> np.ndarray:
        """For each branch: start to start, start to end, end to start and end to end."""
        return self._matrix.branch_values

    def admittance_pu(self, outage: int = INTACT) -> sparse.csr_array:
        """The bus admittance matrix."""
        present = np.arange(len(self._corners)) != outage
        places = tuple(self._corners[present].reshape(-1, 2).T)
        shunts = sparse.diags_array(self._matrix.shunt)
        values = self._matrix.branch_values[present].ravel()
        return sparse.csr_array(sparse.coo_array((values, places), shape=shunts.shape) + shunts)


def _curves(droops: Sequence[Droop], buses: int) -> Curves:
    """Shorter curves repeat their last point, so that all fit in one array."""
    size = max((len(droop.curve) for droop in droops), default=1)
    knots, levels = np.empty((len(droops), size)), np.empty((len(droops), size))
    for unit, droop in enumerate(droops):
        if not 0 <= droop.bus < buses:
            raise ValueError(f"there is no bus at position {droop.bus}")
        if len(droop.voltage_pu) != len(droop.curve) or (np.diff(droop.voltage_pu) <= 0).any():
            raise ValueError("a droop needs rising voltages, and one point of its curve for each")
        for table, points in ((knots, droop.voltage_pu), (levels, droop.curve)):
            table[unit] = points[-1]
            table[unit, : len(points)] = points
    return Curves(np.array([droop.bus for droop in droops], dtype=np.int64), knots, levels)
