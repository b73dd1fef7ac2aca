"""A network and the study's settings, reduced to the arrays of the dispatch problem."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from orchestrator.errors import InputError

from ...network import Cost, DcFactors, Network, Polynomial
from ...network.costs import generator_at
from ..settings import N1Settings
from .factors import LoadFactors, OutageFactors


@dataclass(frozen=True, eq=False)
class System:
    """Branch flows are ``by_generator @ outputs + by_load.flows(loads) + offset_mw``.

    It holds only the branches that have a limit or can be lost. An outage that splits the grid
    moves no flow: instead the redispatch must bring the lost branch's flow to zero, which is the
    same as balancing both islands.

    Angle limits are limits on the flow. Where they are not the same both ways, the branch comes
    again at the end, with its flow counted from the middle of their range.
    """

    generators: tuple[str, ...]
    min_mw: np.ndarray
    max_mw: np.ndarray
    costs: tuple[Cost | None, ...]
    loads: tuple[str, ...]
    nominal_mw: np.ndarray
    shunt_mw: float
    branches: tuple[str, ...]
    limit_mw: np.ndarray
    by_generator: np.ndarray
    by_load: LoadFactors
    offset_mw: np.ndarray
    outages: np.ndarray
    splits: np.ndarray
    factors: OutageFactors
    redispatch_mw: float

    @property
    def columns(self) -> tuple[str, ...]:
        return self.generators + self.loads

    def demand(self, loads: np.ndarray) -> np.ndarray:
        return loads.sum(axis=-1) + self.shunt_mw

    def load_flows(self, loads: np.ndarray) -> np.ndarray:
        """The flows if the slack bus supplied everything."""
        return self.by_load.flows(loads) + self.offset_mw

    def flows(self, outputs: np.ndarray, loads: np.ndarray) -> np.ndarray:
        return outputs @ self.by_generator.T + self.load_flows(loads)

    def after(self, outage: int, flows: np.ndarray) -> np.ndarray:
        """What flows, or their sensitivities, with a row for each branch, become in an outage."""
        return flows + np.multiply.outer(self.factors[outage], flows[self.outages[outage]])

    def weights_before(self, outage: int, weights: np.ndarray) -> np.ndarray:
        """Weights on the intact flows that give the same sum as these do after an outage."""
        before = weights.copy()
        before[self.outages[outage]] += weights @ self.factors[outage]
        return before

    def limits_after(self, outage: int) -> np.ndarray:
        limits = self.limit_mw.copy()
        limits[self.outages[outage]] = 0
        return limits


def build_system(network: Network, settings: N1Settings) -> System:
    if len(slacks := network.buses.number[np.unique(network.references())]) > 1:
        raise InputError(
            f"{network.name} has several separate grids, with the slack buses "
            f"{', '.join(map(str, slacks))}. A dispatch balances one; switch the others off"
        )
    flow = DcFactors(network)
    limit, can_fail, angle_mw = _branch_rules(network, settings)
    centre, width = angle_mw.mean(axis=1), np.ptp(angle_mw, axis=1) / 2
    limit = np.where(centre == 0, np.fmin(limit, width), limit)
    uneven = np.flatnonzero((centre != 0) & (width - np.abs(centre) < limit))
    for name in network.branches.name[uneven[can_fail[uneven] & (np.abs(centre) > width)[uneven]]]:
        raise InputError(
            f"{network.name}: the angle limits of branch {name} demand a flow, which is not "
            "modelled for a branch that can be lost. List it in task.exempt"
        )
    outages = np.flatnonzero(can_fail)
    splits = flow.splits[outages]
    counted = ~splits | settings.islanding_outages
    kept = np.union1d(np.flatnonzero(np.isfinite(limit)), outages[counted])
    rows = np.searchsorted(kept, outages[counted])
    limit, centre = np.r_[limit[kept], width[uneven]], np.r_[np.zeros(len(kept)), centre[uneven]]
    kept = np.r_[kept, uneven]

    loaded = np.flatnonzero(network.buses.load_mw)
    if not len(loaded):
        raise InputError(f"{network.name} has no load in service")
    nominal = network.buses.load_mw[loaded]
    low, high, costs = _generator_rules(network, settings)
    # The slack's units come last, so that a case has the same columns in either file format.
    order = np.argsort(network.buses.slack[network.generators.bus], kind="stable")
    by_load = LoadFactors(flow, kept, loaded)
    # The kernel reads by generator, and on a large grid must not need a copy for that.
    layout: Literal["C", "F"] = "F" if by_load.matrix is None else "C"
    return System(
        generators=tuple(f"gen_{name}_mw" for name in network.generators.name[order]),
        min_mw=low[order],
        max_mw=high[order],
        costs=tuple(costs[order]),
        loads=tuple(f"load_{number}_mw" for number in network.buses.number[loaded]),
        nominal_mw=nominal,
        shunt_mw=flow.shunt_mw,
        branches=tuple(network.branches.name[kept]),
        limit_mw=limit,
        by_generator=flow.ptdf(kept, network.generators.bus[order], layout),
        by_load=by_load,
        offset_mw=flow.offset_mw[kept] - centre,
        outages=rows,
        splits=splits[counted],
        factors=OutageFactors(flow, outages[counted], kept),
        redispatch_mw=settings.redispatch_mw,
    )


def _branch_rules(network: Network, settings: N1Settings) -> tuple[np.ndarray, ...]:
    """Each branch's limit, whether it can be lost, and its flows at its angle limits, or NaN."""

    def find(key: str, name: str) -> np.ndarray:
        try:
            return network.find_branches(name)
        except InputError as error:
            raise InputError(f"task.{key}: {error}") from None

    transformer = network.branches.transformer
    limit = network.branches.rating_mva.copy()
    angle_mw = _flows_at_angle_limits(network)
    can_fail = ~transformer | settings.transformer_outages
    if settings.line_limit_mw is not None:
        limit[~transformer] = settings.line_limit_mw
    if not settings.transformer_limits:
        limit[transformer] = np.inf
    for name in settings.exempt:
        found = find("exempt", name)
        limit[found], can_fail[found], angle_mw[found] = np.inf, False, np.nan
    for name, limit_mw in settings.branch_limits_mw.items():
        found = find("branch_limits_mw", name)
        limit[found], angle_mw[found] = limit_mw, np.nan
    return limit, can_fail, angle_mw


def _flows_at_angle_limits(network: Network) -> np.ndarray:
    """Shape (branches, 2). Beside a limit on one side, the other is a full turn."""
    branches = network.branches
    if (limits := branches.angle_limits_deg) is None:
        return np.full((len(branches), 2), np.nan)
    limits = np.where(np.isinf(limits).all(axis=1, keepdims=True), np.nan, limits.clip(-360, 360))
    mw_per_radian = network.base_mva / (branches.impedance_pu.imag * branches.tap)
    return np.radians(limits - branches.shift_deg[:, None]) * mw_per_radian[:, None]


def _generator_rules(
    network: Network, settings: N1Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each generator's finite range, and its cost."""
    units = network.generators
    low, high, costs = units.min_mw.copy(), units.max_mw.copy(), units.cost.copy()
    for name, change in settings.generators.items():
        at = generator_at(network, name, "task.generators")
        low[at] = low[at] if change.min_mw is None else change.min_mw
        high[at] = high[at] if change.max_mw is None else change.max_mw
        if change.cost_per_mwh is not None:
            costs[at] = Polynomial((0.0, change.cost_per_mwh))
    for at in np.flatnonzero(low > high).tolist():
        raise InputError(
            f"task.generators: generator {units.name[at]} of {network.name} has min_mw {low[at]:g} "
            f"above max_mw {high[at]:g}"
        )
    # An unlimited unit gets a range that no balanced dispatch of the others can exhaust.
    ends = np.concatenate([low, high, network.buses.shunt_pu.real * network.base_mva])
    ample = np.abs(ends[np.abs(ends) < _UNLIMITED_MW]).sum()
    ample += np.abs(network.buses.load_mw).sum() * max(2.0, settings.loads.high)
    low[low <= -_UNLIMITED_MW], high[high >= _UNLIMITED_MW] = -ample, ample
    return low, high, costs


_UNLIMITED_MW = 1e8  # pandapower writes 1e9 for "no limit"
