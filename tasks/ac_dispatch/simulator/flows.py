"""Measures a dispatch: each limit's worst value over the intact grid and every outage."""

import hashlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from orchestrator.errors import InputError
from orchestrator.surrogates.pieces import Planes
from orchestrator.task import Quantity

from ...network import AcFlow, Sensitivity, cost_at, price_at
from ...network.ac import INTACT
from ...network.model import load_rise
from .gauges import CURVED_COST, SLACK, build_gauges
from .system import System

_VERSION = 1
_ENTRIES = 2**20  # readings in memory at a time
_ROUNDING = 1e-9
_FLOWS_IN_A_CALL = 128
_NARROW, _CLEARANCE = 0.02, 1e-3  # of the load: a slack's range, and the room above its minimum
_MOST_CLEARANCE = 0.15  # of that range


class AcSimulator:
    """Set-points and outputs stay as they are after an outage, and the slack takes up the losses.

    ``quantities`` are the limits, then each side of the slack's output, then its curved cost.
    """

    def __init__(self, system: System) -> None:
        self.system, self._flow = system, AcFlow(system.network)
        self._sensitivity = Sensitivity(self._flow, system.held)
        self._gauges = gauges = build_gauges(system)
        self._matrix, self._offset = system.given()
        self._cases, self._held = np.r_[INTACT, system.outages], system.held
        # From the inputs to what ``Sensitivity`` is given.
        count, base, plants = len(self._held), system.network.base_mva, self._flow.plants
        buses = np.arange(count)
        local = self._held & ~np.isin(buses, plants.bus)
        leaders = plants.bus[np.unique(plants.group, return_index=True)[1]]
        rows = np.r_[buses, np.where(local, 2 * count, count) + buses, 2 * count + leaders]
        self._given = (
            sparse.diags_array(np.where(rows < 2 * count, 1 / base, 1)) @ self._matrix[rows]
        )
        sides = np.array([(q.sign, q.bound, q.scale) for q in gauges.limits])
        self._sign, self._bound, self._scale = sides[gauges.owners].T

        units = system.network.generators
        low, high = float(units.min_mw[system.slack]), float(units.max_mw[system.slack])
        self._cost = units.cost[system.slack]
        first, last = (price_at(self._cost, mw) for mw in (low, high))
        # Never 0, so that a decision always predicts the slack's output.
        self.slack_price = first or 1e-3 * (abs(last) or 1.0)
        costs = [Quantity(SLACK, sign, low, "cost", high - low) for sign in (1, -1)]
        # The losses are convex, so no plane holds a narrow slack above its minimum at all loads. A
        # flat plane under its cost does: a decision then gains nothing by going lower.
        width = (high - low) / (np.abs(system.network.buses.load_mw).sum() or 1.0)
        self._clearance = min(_MOST_CLEARANCE, _CLEARANCE / width) * (width < _NARROW)
        self.curved = not first == last == self.slack_price
        if self.curved:
            scale = (abs(last) + abs(self.slack_price)) * (high - low)
            costs.append(Quantity(CURVED_COST, 1, float(self._curved(low)), "cost", scale))
        # A call costs as much for its many columns as this many power flows do.
        self.rows_per_call = max(1, _FLOWS_IN_A_CALL // len(self._cases))
        self.quantities = (*gauges.limits, *costs)
        measured = ("generation_cost", SLACK, CURVED_COST, *(q.column for q in gauges.limits))
        self._outputs = {"secure": bool, "converged": bool, **dict.fromkeys(measured, float)}

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.system.inputs.names

    @property
    def outputs(self) -> Mapping[str, type]:
        return self._outputs

    @property
    def fingerprint(self) -> str:
        parts = (_VERSION, self.system.network.fingerprint, self._cases.tolist())
        angles = [q.name for q in self._gauges.limits if "_angle_deg[" in q.column]
        return hashlib.sha256(repr((*parts, *angles)).encode()).hexdigest()

    def check(self, points: pd.DataFrame) -> None:
        """Refuse what is no dispatch at all. One beyond a generator's range is merely insecure."""
        values = points[list(self.inputs)].to_numpy(dtype=float)
        for row, at in np.argwhere(~np.isfinite(values)):
            raise InputError(f"row {points.index[row] + 1}: {self.inputs[at]} is not a number")
        for row, at in np.argwhere((np.abs(values - 1) > 0.5) & self.setpoints):
            raise InputError(
                f"row {points.index[row] + 1}: {self.inputs[at]} is {values[row, at]:g}, and a "
                "set-point per unit lies near 1"
            )

    @property
    def setpoints(self) -> np.ndarray:
        """Which inputs are voltages."""
        return np.array([name.endswith("_pu") for name in self.inputs])

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        """Where a power flow does not converge, the measurements are missing."""
        system, gauges = self.system, self._gauges
        values = np.ascontiguousarray(points[list(self.inputs)].to_numpy(dtype=float))
        size = max(1, _ENTRIES // (len(self._cases) * len(gauges.owners)))
        starts = np.flatnonzero(np.diff(gauges.owners, prepend=-1))
        worst, slack = np.empty((len(values), len(starts))), np.empty(len(values))
        for first in range(0, len(values), size):
            rows = slice(first, first + size)
            shown = self._measure(values[rows])[1]
            worst[rows] = np.maximum.reduceat((self._sign * shown).max(axis=1), starts, axis=1)
            slack[rows] = shown[:, 0, 0]
        sign, decisions = self._sign[starts], slice(system.decisions)
        beyond = np.maximum(system.inputs.low - values, values - system.inputs.high)[:, decisions]
        secure = (worst <= sign * self._bound[starts]).all(axis=1)
        cost = cost_at(self._cost, slack)
        for at, unit in enumerate(system.units):
            cost = cost + cost_at(system.network.generators.cost[unit], values[:, at])
        measured = np.column_stack([cost, slack, self._curved(slack), sign * worst])
        table = pd.DataFrame(measured, index=points.index, columns=list(self.outputs)[2:])
        table.insert(0, "converged", np.isfinite(worst).all(axis=1))
        table.insert(0, "secure", secure & (beyond <= _ROUNDING).all(axis=1))
        return table

    def tangents(self, point: np.ndarray, floors: np.ndarray, most: int) -> Planes:
        """See ``Task.tangents``. A limit's smooth parts are its gauges in each case."""
        inputs, gauges = self.system.inputs, self._gauges
        values = self._unscaled(point)
        voltage, shown = (part[0] for part in self._measure(values))
        excess = self._sign * (shown - self._bound) / self._scale
        cases, which = np.nonzero(excess > floors[gauges.owners])
        order = np.lexsort((-excess[cases, which], gauges.owners[which]))
        owners = gauges.owners[which[order]]
        order = order[np.arange(len(order)) - np.searchsorted(owners, owners) < most]
        # The first gauge is the slack's output, which in the intact grid gives the costs.
        cases, which = np.r_[0, cases[order]], np.r_[0, which[order]]
        slopes = np.empty((len(which), len(point)))
        for case in np.unique(cases):
            state = (values[0], voltage[case], self._cases[case], shown[case, 0])
            slopes[cases == case] = self._slopes(which[cases == case], *state) * inputs.radius
        heights, owners = excess[cases, which][1:], gauges.owners[which][1:]
        rows, slack = [slopes[1:] * (self._sign / self._scale)[which[1:], None]], shown[0, 0]
        for number, quantity in enumerate(
            self.quantities[len(gauges.limits) :], len(gauges.limits)
        ):
            value, rise = slack, 1.0
            if quantity.column == CURVED_COST:
                value, rise = self._curved(slack), price_at(self._cost, slack) - self.slack_price
            if (height := quantity.excess(np.array(value))) > floors[number]:
                rows.append(slopes[:1] * rise * quantity.sign / quantity.scale)
                heights, owners = np.append(heights, height), np.append(owners, number)
                if number == len(gauges.limits) and self._clearance:
                    rows.append(np.zeros_like(slopes[:1]))
                    heights, owners = np.append(heights, self._clearance), np.append(owners, number)
        slopes = np.vstack(rows)
        return Planes(slopes, heights - slopes @ point, owners)

    def worst_outages(self, point: np.ndarray) -> np.ndarray:
        """For each limit, the lost branch that is worst for it, or INTACT. Divergence is worst."""
        shown = self._measure(self._unscaled(point))[1][0]
        starts = np.flatnonzero(np.diff(self._gauges.owners, prepend=-1))
        return self._cases[np.maximum.reduceat(self._sign * shown, starts, axis=1).argmax(axis=0)]

    def _unscaled(self, point: np.ndarray) -> np.ndarray:
        return (self.system.inputs.centre + self.system.inputs.radius * point)[None]

    def _curved(self, slack_mw: np.ndarray | float) -> np.ndarray:
        return cost_at(self._cost, slack_mw) - self.slack_price * slack_mw

    def _slopes(
        self, which: np.ndarray, values: np.ndarray, voltage: np.ndarray, outage: int, slack: float
    ) -> np.ndarray:
        """Of these gauges by the inputs, in one solved case."""
        system, gauges = self.system, self._gauges
        by_reading, by_input = gauges.by_reading[which], gauges.by_input[which]
        if (curve := system.network.generators.curve) is not None:
            output = self._outputs_mw(values, np.array(slack))
            ends = np.array(system.network.generators.reactive_range_mvar(output))
            on_line = ends == (curve[:, :, 0] + curve[:, :, 1] * output[:, None]).T
            lines = [sparse.diags_array(side) for side in on_line * curve[:, :, 1].T]
            by_unit = gauges.by_end[which] @ sparse.vstack(lines, format="csr")
            by_slack, own = (
                by_unit[:, [system.slack]],
                sparse.eye_array(len(system.units), len(values)),
            )
            by_reading = by_reading + by_slack @ gauges.by_reading[:1]
            by_input = by_input + by_slack @ gauges.by_input[:1] + by_unit[:, system.units] @ own
        load = system.load_mva(values[system.decisions :])
        found = self._sensitivity.gradients(voltage, outage, by_reading, load)
        slopes = found @ self._given + by_input
        # A voltage-dependent load draws this much more for each MW and Mvar at 1 pu.
        parts = system.network.buses.voltage_loads_mva(np.full(len(load), 1 + 1j))
        rise = load_rise(parts, np.abs(voltage))[system.loaded]
        slopes[:, system.decisions :] *= 1 + np.r_[rise.real, rise.imag]
        return slopes

    def _outputs_mw(self, values: np.ndarray, slack_mw: np.ndarray) -> np.ndarray:
        """Of every generator, in the last axis."""
        system = self.system
        return np.insert(values[..., : len(system.units)], system.slack, slack_mw, axis=-1)

    def _measure(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The complex voltages and what the gauges show, by row and case."""
        system, cases, gauges = self.system, self._cases, self._gauges
        shape, values = (len(values), len(cases), -1), np.repeat(values, len(cases), axis=0)
        mw, mvar, setpoint = np.split((self._matrix @ values.T).T + self._offset, 3, axis=1)
        load = system.load_mva(values[:, system.decisions :])
        solution = self._flow.solve(
            mw + 1j * mvar,
            setpoint_pu=np.where(self._held, setpoint, np.nan),
            outage=np.tile(cases, shape[0]),
            reactive_limits=False,
            load_mva=load,
        )
        readings = self._sensitivity.readings(solution, load)
        shown = (gauges.by_reading @ readings.T + gauges.by_input @ values.T).T + gauges.offset
        if gauges.by_end.nnz:
            output = self._outputs_mw(values, shown[:, 0])
            shown += (
                gauges.by_end @ np.hstack(system.network.generators.reactive_range_mvar(output)).T
            ).T
        return solution.voltage_pu.reshape(shape), shown.reshape(shape)
