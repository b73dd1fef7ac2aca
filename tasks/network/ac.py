"""Batches of AC power flows on one connected grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from orchestrator.errors import InputError

from .elimination import plan_elimination
from .model import Network
from .newton import Admittance, Cases, Curves, solve_cases

INTACT = -1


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


class AcFlow:
    """Newton's method from a flat start. The pattern and the ordering are worked out once.

    Buses and branches are given by position. A grid in several parts needs one ``AcFlow`` for each,
    from ``network.part(network.islands(lost) == i)``. Reactive limits are not enforced.
    """

    def __init__(self, network: Network) -> None:
        if network.islands().any():
            raise InputError(f"{network.name} has several separate grids; solve each on its own")
        branches, count = network.branches, len(network.buses)
        if not branches.impedance_pu.all():
            name = branches.name[branches.impedance_pu == 0][0]
            raise InputError(f"{network.name}: branch {name} has no impedance")
        self.network = network
        self._plan, slots = plan_elimination(count, branches.start, branches.end)
        series = 1 / branches.impedance_pu
        ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
        values = [
            (series + branches.start_shunt_pu) / branches.tap**2,
            -series / ratio.conj(),
            -series / ratio,
            series + branches.end_shunt_pu,
        ]
        ends = zip(branches.start.tolist(), branches.end.tolist(), strict=True)
        corners = [corner for a, b in ends for corner in ((a, a), (a, b), (b, a), (b, b))]
        entries = sorted({*corners, *((bus, bus) for bus in range(count))})
        self._corners = np.array(corners, dtype=np.int64).reshape(-1, 4, 2)
        self._matrix = Admittance(
            first=np.searchsorted([row for row, _ in entries], range(count + 1)).astype(np.uint32),
            column=np.array([column for _, column in entries], dtype=np.uint32),
            slot=np.array([slots[entry] for entry in entries], dtype=np.uint32),
            shunt=np.array(network.buses.shunt_pu, dtype=complex),
            branch_slots=np.array([slots[at] for at in corners], dtype=np.uint32).reshape(-1, 4),
            branch_values=np.column_stack(values),
        )
        self._start_angle = _no_load_angles(network)
        self._splits = {INTACT: False}

    @property
    def injection_mva(self) -> np.ndarray:
        """The case's own generation less load at each bus."""
        buses, units = self.network.buses, self.network.generators
        injection = -(buses.load_mw + 1j * buses.load_mvar)
        np.add.at(injection, units.bus, units.output_mw + 1j * units.output_mvar)
        return injection

    @property
    def setpoint_pu(self) -> np.ndarray:
        """The voltage that the case's generators hold at each bus, or NaN."""
        units = self.network.generators
        setpoint = np.full(len(self.network.buses), np.nan)
        holds = ~np.isnan(units.voltage_pu)
        setpoint[units.bus[holds]] = units.voltage_pu[holds]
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
        step_limits_pu: Sequence[float] = (np.inf,) * 20,
    ) -> AcSolution:
        """Solve a batch. Each array has a row for each power flow, or one row for all.

        injection_mva     P + jQ by bus; by default the case's own
        setpoint_pu       the held voltage by bus, NaN where it is free; by default the case's own
        outage            the branch that is out, or -1. One that splits the grid does not converge.
        participation_mw  by bus. Shares the balance in these proportions, in place of the slack
                          bus, which then only fixes the angle. A grid with no slack bus needs it.
        step_limits_pu    one entry for each step allowed: the most that it may move a magnitude
        """
        network, base = self.network, self.network.base_mva
        if participation_mw is None and not network.buses.slack.any():
            raise ValueError("a grid with no slack bus needs participation_mw")
        by_bus = [
            np.atleast_2d(self.injection_mva if injection_mva is None else injection_mva) / base,
            np.atleast_2d(self.setpoint_pu if setpoint_pu is None else setpoint_pu),
            np.atleast_2d(0.0 if participation_mw is None else participation_mw) / base,
        ]
        by_row = [outage, *(d.scale_mvar for d in droops), *(d.limit_mvar for d in droops)]
        rows, count = np.broadcast_shapes(
            (1, len(network.buses)),
            *(values.shape for values in by_bus),
            *((np.size(values), 1) for values in by_row),
        )

        def filled(values: ArrayLike, dtype: type, *shape: int) -> np.ndarray:
            return np.array(np.broadcast_to(values, shape), dtype=dtype, order="C")

        def by_unit(columns: list[ArrayLike]) -> np.ndarray:
            table = np.array([filled(column, float, rows) for column in columns]) / base
            return np.ascontiguousarray(table.reshape(len(columns), rows).T)

        cases = Cases(
            filled(by_bus[0], complex, rows, count),
            filled(by_bus[1], float, rows, count),
            filled(outage, np.int64, rows),
            filled(by_bus[2], float, rows, 0 if participation_mw is None else count),
            by_unit([droop.scale_mvar for droop in droops]),
            by_unit([droop.limit_mvar for droop in droops]),
        )
        splitting = [lost for lost in np.unique(cases.outage).tolist() if self.splits(lost)]
        fixed = (
            network.buses.slack if participation_mw is None else np.arange(count) == network.slack
        )
        voltage, power, droop, shared, steps = solve_cases(
            self._plan,
            self._matrix,
            np.array(fixed),
            self._start_angle,
            cases,
            _curves(droops, count),
            np.array(step_limits_pu, dtype=float),
            tolerance_mva / base,
        )
        steps[np.isin(cases.outage, splitting)] = -1
        for values in (voltage, power, droop, shared):
            values[steps < 0] *= np.nan
        return AcSolution(
            steps >= 0, steps, voltage, power * base, droop * base, shared, cases.outage
        )

    def splits(self, outage: int) -> bool:
        """Whether the loss of this branch splits the grid."""
        if outage not in self._splits:
            if not 0 <= outage < len(self.network.branches):
                raise ValueError(f"there is no branch at position {outage}")
            self._splits[outage] = bool(self.network.islands([outage]).any())
        return self._splits[outage]

    def branch_flows_mva(self, solution: AcSolution) -> tuple[np.ndarray, np.ndarray]:
        """The complex power that enters each branch at its start, and at its end."""
        branches, y = self.network.branches, self._matrix.branch_values.T
        start, end = solution.voltage_pu[:, branches.start], solution.voltage_pu[:, branches.end]
        scale = self.network.base_mva * (solution.outage[:, None] != np.arange(len(branches)))
        return (
            scale * start * (y[0] * start + y[1] * end).conj(),
            scale * end * (y[2] * start + y[3] * end).conj(),
        )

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


def _no_load_angles(network: Network) -> np.ndarray:
    """The flat start: the slack's angle, turned by the phase shifts on the way to each bus."""
    branches, buses = network.branches, network.buses
    angle = np.radians(np.where(buses.slack, buses.angle_deg, buses.angle_deg[network.slack]))
    if branches.shift_deg.any():
        free = np.flatnonzero(~buses.slack & (np.arange(len(buses)) != network.slack))
        weighted = network.incidence.T @ sparse.diags_array(1 / np.abs(branches.impedance_pu))
        error = np.radians(branches.shift_deg) - network.incidence @ angle
        laplacian = sparse.csc_array(weighted @ network.incidence)[free][:, free]
        angle[free] += spsolve(laplacian, (weighted @ error)[free])
    return angle
