"""Measures a dispatch: each limit's worst value over the intact grid and every outage."""

import hashlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from orchestrator.errors import InputError
from orchestrator.surrogates.pieces import Planes
from orchestrator.task import Quantity

from ...network import AcFlow, Sensitivity, cost_at, price_at
from ...network.ac import INTACT
from .gauges import CURVED_COST, SLACK, build_gauges
from .system import System

_VERSION = 1
_ENTRIES = 2**20  # readings in memory at a time
_ROUNDING = 1e-9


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
        count, base = len(self._held), system.network.base_mva
        # What the inputs give of each reading themselves, and of what a power flow is given.
        injected = (gauges.readings >= count) & (gauges.readings < 3 * count)
        at = np.where(injected, gauges.readings - count, 0)
        self._own = (self._matrix[:, at] * injected, self._offset[at] * injected)
        mw, mvar, setpoint = np.split(self._matrix, 3, axis=1)
        self._by_input = np.hstack([mw / base, np.where(self._held, setpoint, mvar / base)]).T
        sides = np.array([(q.sign, q.bound, q.scale) for q in gauges.limits])
        self._sign, self._bound, self._scale = sides[gauges.owners].T

        units = system.network.generators
        low, high = float(units.min_mw[system.slack]), float(units.max_mw[system.slack])
        self._cost = units.cost[system.slack]
        first, last = (price_at(self._cost, mw) for mw in (low, high))
        # Never 0, so that a decision always predicts the slack's output.
        self.slack_price = first or 1e-3 * (abs(last) or 1.0)
        costs = [Quantity(SLACK, sign, low, "cost", high - low) for sign in (1, -1)]
        self.curved = not first == last == self.slack_price
        if self.curved:
            scale = (abs(last) + abs(self.slack_price)) * (high - low)
            costs.append(Quantity(CURVED_COST, 1, float(self._curved(low)), "cost", scale))
        self.quantities = (*gauges.limits, *costs)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.system.inputs.names

    @property
    def outputs(self) -> Mapping[str, type]:
        measured = ("generation_cost", SLACK, CURVED_COST, *(q.column for q in self._gauges.limits))
        return {"secure": bool, "converged": bool, **dict.fromkeys(measured, float)}

    @property
    def fingerprint(self) -> str:
        parts = (_VERSION, self.system.network.fingerprint, self._cases.tolist())
        return hashlib.sha256(repr(parts).encode()).hexdigest()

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
        """See ``Differentiates``. A limit's smooth parts are its gauges in each case."""
        inputs, gauges = self.system.inputs, self._gauges
        voltage, shown = (part[0] for part in self._measure(self._unscaled(point)))
        excess = self._sign * (shown - self._bound) / self._scale
        cases, which = np.nonzero(excess > floors[gauges.owners])
        order = np.lexsort((-excess[cases, which], gauges.owners[which]))
        owners = gauges.owners[which[order]]
        order = order[np.arange(len(order)) - np.searchsorted(owners, owners) < most]
        # The first gauge is the slack's output, which in the intact grid gives the costs.
        cases, which = np.r_[0, cases[order]], np.r_[0, which[order]]
        slopes = np.empty((len(which), len(point)))
        for case in np.unique(cases):
            at = which[cases == case]
            found = self._sensitivity.gradients(
                voltage[case], self._cases[case], gauges.readings[at]
            )
            slopes[cases == case] = gauges.factors[at, None] * found @ self._by_input
        slopes = (slopes - self._own[0][:, which].T) * inputs.radius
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

    def _measure(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The complex voltages and what the gauges show, by row and case."""
        flow, cases, gauges = self._flow, self._cases, self._gauges
        # Row by row, since the rounding of a matrix product depends on the size of the batch.
        given = np.array([row @ self._matrix for row in values]) + self._offset
        own = np.array([row @ self._own[0] for row in values]) + self._own[1]
        mw, mvar, setpoint = np.split(np.repeat(given, len(cases), axis=0), 3, axis=1)
        solution = flow.solve(
            mw + 1j * mvar,
            setpoint_pu=np.where(self._held, setpoint, np.nan),
            outage=np.tile(cases, len(values)),
            reactive_limits=False,
        )
        power = [solution.injection_mva.real, solution.injection_mva.imag]
        power += [np.abs(end) for end in flow.branch_flows_mva(solution)]
        readings = np.hstack([np.abs(solution.voltage_pu), *power])[:, gauges.readings]
        shape = (len(values), len(cases), -1)
        return solution.voltage_pu.reshape(shape), readings.reshape(shape) - own[:, None]
