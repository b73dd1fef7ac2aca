"""The optimal power flow of the intact grid, in polar form and per unit.

The variables are the buses' angles and magnitudes, the generators' P and Q, and then the height of
each piecewise-linear cost. The equalities are the buses' balances, and the inequalities are
|S|² / rating² ≤ 1 at both ends of each branch. Each kind is followed by linear ones.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from ...network import Piecewise, Polynomial, price_at
from ...network.costs import pieces_of
from ...network.ends import BranchEnds
from ...network.model import load_rise
from ...network.regulation import remote_plants
from ...network.starts import Starts
from ..simulator import System
from ..simulator.gauges import angle_limits_deg
from .interior_point import Linearised, minimise

_ANY_PU = (0.5, 1.5)  # for a bus without limits

_Row = tuple[list[int], list[float], float]
"""Columns, their weights, and the right side."""


def optimal_inputs(system: System, loads: np.ndarray) -> np.ndarray | None:
    """The simulator's inputs at a local optimum for these loads, if the search finds one."""
    problem = _PowerFlow(system, loads)
    with np.errstate(all="ignore"):
        x = minimise(problem, problem.start())
    if x is None:
        return None
    mw, mvar = (system.network.base_mva * x[part] for part in (problem.p, problem.q))
    setpoints = x[problem.u[system.regulated]]
    return np.r_[mw[system.units], setpoints, mvar[system.reactive], loads]


class _PowerFlow:
    def __init__(self, system: System, loads: np.ndarray) -> None:
        self._network = network = system.network
        buses, units, base = network.buses, network.generators, network.base_mva
        self._piecewise = [at for at, cost in enumerate(units.cost) if isinstance(cost, Piecewise)]
        sizes = [len(buses)] * 2 + [len(units)] * 2 + [len(self._piecewise)]
        self._size = sum(sizes)
        parts = np.split(np.arange(self._size), np.cumsum(sizes[:-1]))
        self.angle, self.u, self.p, self.q, self._height = parts
        self._ends, self._load = BranchEnds(network.branches, len(buses)), system.load_mva(loads)
        self._parts = buses.voltage_loads_mva(self._load) / base
        rating = np.tile(network.branches.rating_mva / base, 2)
        self._rated = np.flatnonzero(np.isfinite(rating))
        self._rating = rating[self._rated]

        middle = (units.min_mw + units.max_mw) / 2
        prices = [abs(price_at(cost, mw)) for cost, mw in zip(units.cost, middle, strict=True)]
        self._cost_unit = base * (float(np.mean(prices)) or 1.0)
        curves = [c.coefficients if isinstance(c, Polynomial) else (0.0,) for c in units.cost]
        degrees = np.arange(max(map(len, curves)))
        table = np.array([np.pad(curve, (0, len(degrees) - len(curve))) for curve in curves])
        self._costs = (table * base**degrees / self._cost_unit).T

        self.low, self.high = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        self.low[network.slack] = self.high[network.slack] = np.radians(
            buses.angle_deg[network.slack]
        )
        self.low[self.u], self.high[self.u] = np.clip([buses.min_pu, buses.max_pu], *_ANY_PU)
        setpoints, held = (
            len(system.units) + np.arange(len(system.holders)),
            self.u[system.regulated],
        )
        self.low[held], self.high[held] = (
            system.inputs.low[setpoints],
            system.inputs.high[setpoints],
        )
        self.low[self.p], self.high[self.p] = units.min_mw / base, units.max_mw / base
        free = (system.follows >= 0) | units.tied | np.isin(np.arange(len(units)), system.reactive)
        mvar = np.where(free, [units.min_mvar, units.max_mvar], units.output_mvar)
        self.low[self.q], self.high[self.q] = np.where(
            units.tied, [[-np.inf], [np.inf]], mvar / base
        )
        self._equal, self._below = map(self._matrix, self._linear_rows())

    def start(self) -> np.ndarray:
        x = np.nan_to_num((self.low + self.high) / 2, posinf=0, neginf=0)
        x[self.angle], x[self.u] = Starts(self._network).flat_angle, np.median(x[self.u])
        return x

    def linearised(self, x: np.ndarray) -> Linearised:
        network, ends, size = self._network, self._ends, x[self.u]
        count, at, shunt = len(size), network.generators.bus, network.buses.shunt_pu.conj()
        flows = ends.at(size * np.exp(1j * x[self.angle]))
        gradients, power = flows.gradients(), flows.power
        balance = self._load / network.base_mva + load_rise(self._parts, size) + size**2 * shunt
        np.add.at(balance, ends.near, power)
        np.subtract.at(balance, at, x[self.p] + 1j * x[self.q])
        drawn = 2 * size * shunt + sum((k + 1) * size**k * c for k, c in enumerate(self._parts.T))
        values = np.r_[gradients.ravel(), drawn, np.repeat([-1, -1j], len(at))]
        rows = np.r_[np.tile(ends.near, 4), np.arange(count), at, at]
        columns = np.r_[ends.state.ravel(), self.u, self.p, self.q]
        by_balance = sparse.csr_array((values, (rows, columns)), shape=(count, self._size))

        loading = power[self._rated] / self._rating
        values = 2 * (loading.conj() * gradients[:, self._rated]).real / self._rating
        places = np.tile(np.arange(len(loading)), 4), ends.state[:, self._rated].ravel()
        by_loading = sparse.csr_array((values.ravel(), places), shape=(len(loading), self._size))
        gradient = np.zeros(self._size)
        gradient[self.p], gradient[self._height] = self._cost(x, 1), 1.0
        return Linearised(
            self._cost(x, 0).sum() + x[self._height].sum(),
            gradient,
            np.r_[balance.real, balance.imag, self._equal[0] @ x - self._equal[1]],
            sparse.vstack([by_balance.real, by_balance.imag, self._equal[0]], format="csr"),
            np.r_[np.abs(loading) ** 2 - 1, self._below[0] @ x - self._below[1]],
            sparse.vstack([by_loading, self._below[0]], format="csr"),
        )

    def hessian(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> sparse.csr_array:
        ends, count = self._ends, len(self.u)
        flows = ends.at(x[self.u] * np.exp(1j * x[self.angle]))
        by_bus, by_end = y[:count] - 1j * y[count : 2 * count], np.zeros(len(ends.near))
        by_end[self._rated] = 2 * z[: len(self._rated)] / self._rating**2
        gradients = flows.gradients()
        blocks = (by_bus[ends.near] + by_end * flows.power.conj()) * flows.hessians()
        blocks += by_end * gradients[:, None] * gradients.conj()
        squared = self._network.buses.shunt_pu.conj() + self._parts[:, 1:].sum(axis=1)
        values = np.r_[blocks.real.ravel(), 2 * (by_bus * squared).real, self._cost(x, 2)]
        rows, columns = np.broadcast_arrays(ends.state[:, None], ends.state)
        places = (np.r_[side.ravel(), self.u, self.p] for side in (rows, columns))
        return sparse.csr_array((values, tuple(places)), shape=(self._size,) * 2)

    def _cost(self, x: np.ndarray, derivative: int) -> np.ndarray:
        """By generator, of the polynomial costs."""
        return polynomial.polyval(x[self.p], polynomial.polyder(self._costs, derivative), False)

    def _linear_rows(self) -> tuple[list[_Row], list[_Row]]:
        """The equalities, and the rows that must not exceed their right sides."""
        network, equal, below = self._network, list[_Row](), list[_Row]()
        units, base = network.generators, network.base_mva
        limits = np.radians(angle_limits_deg(network))
        for at, side in np.argwhere(np.isfinite(limits)):
            sign, ends = 2.0 * side - 1, [network.branches.start[at], network.branches.end[at]]
            below.append((ends, [sign, -sign], sign * limits[at, side]))
        if units.curve is not None:
            tied = units.tied
            for at, side in np.argwhere(np.isfinite(units.curve[:, :, 0])):
                sign, (mvar, slope) = 2.0 * side - 1, units.curve[at, side]
                if side or not tied[at]:
                    row = ([self.q[at], self.p[at]], [sign, -sign * slope], sign * mvar / base)
                    (equal if tied[at] else below).append(row)
        for height, at in zip(self._height, self._piecewise, strict=True):
            for slope, intercept in pieces_of(units.cost[at]) / self._cost_unit:
                below.append(([self.p[at], height], [slope * base, -1.0], -intercept))
        plants, first = remote_plants(network), dict[int, _Row]()
        for bus, group, share in zip(plants.bus, plants.group, plants.share, strict=True):
            own = self.q[(units.bus == bus) & ~np.isnan(units.voltage_pu)].tolist()
            if lead := first.get(group):
                equal.append((own + lead[0], [-1 / share] * len(own) + lead[1], 0.0))
            first[group] = (own, [1 / share] * len(own), 0.0)
        return equal, below

    def _matrix(self, rows: list[_Row]) -> tuple[sparse.csr_array, np.ndarray]:
        columns = np.array([column for row in rows for column in row[0]], dtype=int)
        weights = np.array([weight for row in rows for weight in row[1]])
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        matrix = sparse.csr_array((weights, columns, starts), shape=(len(rows), self._size))
        return matrix, np.array([row[2] for row in rows])
