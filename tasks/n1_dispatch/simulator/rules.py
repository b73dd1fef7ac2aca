"""The convex rule that an insecure dispatch breaks, and that every secure one keeps.

After an outage, let f(p, loads) + S d be the flows under a redispatch d. For any weights w on the
branches and any number λ, since Σ d = 0, a dispatch that survives has

    w·f(p, loads) + Σ min over dᵢ of (Sᵀw − λ)ᵢ dᵢ  ≤  |w|·limits.

Each dᵢ ends at ± the redispatch, less a hinge in pᵢ where the unit is nearer than that to the end
of its range. The weights are the prices of the program that minimises the worst overload, which
makes it the rule that this dispatch breaks by most.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from orchestrator.learning.constraint import Cuts, Hinges
from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Session

from .security import N1Simulator
from .system import System

_ROWS_AT_A_TIME = 10
_RULES_AT_A_TIME = 5
_NEAR_SHARES = (0.999, 0.99, 0.95, 0.8)  # of the limits, at which the rules near a point break
_RULES_COMPARED = 20
_MORE_ALIKE = 0.01  # in the cosine, by which a rule must beat a nearer one


@dataclass(frozen=True, eq=False)
class Rule:
    """``weights @ intact flows + gains @ d <= limit_mw``, each unit moving as far as it helps."""

    weights: np.ndarray
    gains: np.ndarray
    limit_mw: float
    branches: tuple[int, ...]
    """Those whose limits it combines."""
    lost: int | None = None
    """The branch whose outage it speaks of."""


def outage_rule(
    system: System, case: int, outputs: np.ndarray, flows: np.ndarray, limits: np.ndarray
) -> Rule | None:
    """None if the dispatch, with these intact flows, can keep these limits after the outage."""
    slopes = system.after(case, system.by_generator)
    low = np.clip(system.min_mw - outputs, -system.redispatch_mw, 0)
    high = np.clip(system.max_mw - outputs, 0, system.redispatch_mw)
    weights = _weights(system.after(case, flows), slopes, limits, low, high)
    if not len(used := np.flatnonzero(np.abs(weights) > 1e-12)):
        return None
    gains = _net_of_balance(weights @ slopes, low, high)
    limit_mw = float(np.abs(weights[used]) @ limits[used])
    before, lost = system.weights_before(case, weights), int(system.outages[case])
    return Rule(before, gains, limit_mw, tuple(used.tolist()), lost)


def hinges(system: System) -> Hinges:
    """What each unit lacks of a full rise, then of a full fall, if it has room for one at all."""
    reach = system.redispatch_mw
    units = np.flatnonzero((system.max_mw - system.min_mw > reach) & (reach > 0))
    knees = np.r_[system.max_mw[units] - reach, system.min_mw[units] + reach]
    return Hinges(np.tile(units, 2), np.repeat([1.0, -1.0], len(units)), knees)


def broken_rules(simulator: N1Simulator, point: np.ndarray) -> Cuts:
    """The rules of the point's worst overloads, intact or else after outages, in MW."""
    bent, most = hinges(simulator.system), _RULES_AT_A_TIME
    rules = _intact_rules(simulator, point, most) or _outage_rules(simulator, point, most)
    cuts = Cuts.none(len(point), bent)
    for cut in (_as_cut(simulator.system, rule, bent) for rule in rules):
        cuts = cuts.join(cut) if cut.slack(point[None])[0] < 0 else cuts
    return cuts


def rule_along(
    simulator: N1Simulator, point: np.ndarray, slopes: np.ndarray
) -> tuple[Rule, float] | None:
    """Of the rules near a secure point, the one whose slopes by the outputs are most like these.

    With it comes the MW by which its overload rises for each unit of ``slopes @ point``.
    """
    system, count = simulator.system, len(simulator.system.generators)
    own = slopes[:count] - slopes[:count].mean()  # the balance fixes the sum of the outputs
    found, best = None, 0.0
    for share in _NEAR_SHARES:
        near = replace(
            system, limit_mw=share * system.limit_mw, redispatch_mw=share * system.redispatch_mw
        )
        job = N1Simulator(near, simulator.tolerance_mw), point, _RULES_COMPARED
        for rule in _intact_rules(*job) + _outage_rules(*job):
            theirs = _as_cut(near, rule, hinges(near)).slopes(point[None], np.array([0]))[0, :count]
            theirs -= theirs.mean()
            cosine = own @ theirs / (np.linalg.norm(own) * np.linalg.norm(theirs) + 1e-300)
            if cosine > best + _MORE_ALIKE:
                found, best = (rule, float(own @ theirs / (own @ own))), cosine
    return found


def _intact_rules(simulator: N1Simulator, point: np.ndarray, most: int) -> list[Rule]:
    system, rules = simulator.system, []
    outputs, loads = np.split(point, [len(system.generators)])
    flows = system.flows(outputs, loads)
    excess = np.abs(flows) - system.limit_mw - simulator.tolerance_mw
    for branch in np.argsort(-excess)[: min(most, (excess > 0).sum())].tolist():
        weights = np.sign(flows) * (np.arange(len(flows)) == branch)
        rules.append(Rule(weights, np.zeros(len(outputs)), system.limit_mw[branch], (branch,)))
    return rules


def _outage_rules(simulator: N1Simulator, point: np.ndarray, most: int) -> list[Rule]:
    system = simulator.system
    outputs, loads = np.split(point, [len(system.generators)])
    flows = system.flows(outputs, loads)
    failed = simulator.failures(outputs[None], loads[None], simulator.tolerance_mw)[0, 1:]
    worst: dict[int, tuple[float, int]] = {}  # for each branch, the outage that loads it most
    for case in np.flatnonzero(failed).tolist():
        excess = np.abs(system.after(case, flows)) - system.limits_after(case)
        branch = int(excess.argmax())
        worst[branch] = max(worst.get(branch, (-np.inf, case)), (excess[branch], case))
    cases = [case for _, case in sorted(worst.values(), reverse=True)[:most]]
    rules = (outage_rule(system, case, outputs, flows, system.limits_after(case)) for case in cases)
    return [rule for rule in rules if rule]


def _as_cut(system: System, rule: Rule, bent: Hinges) -> Cuts:
    end = np.where(rule.gains > 0, system.min_mw, system.max_mw)
    narrow = system.max_mw - system.min_mw <= system.redispatch_mw  # it always reaches its end
    relief = np.where(narrow, rule.gains * end, -np.abs(rule.gains) * system.redispatch_mw).sum()
    by_output = rule.weights @ system.by_generator - rule.gains * narrow
    by_hinge = np.maximum(-bent.signs * rule.gains[bent.at], 0)
    normal = np.r_[by_output, system.by_load.weighted(rule.weights), by_hinge]
    normal[np.abs(normal) < 1e-12] = 0.0
    limit = rule.limit_mw - relief - rule.weights @ system.offset_mw
    return Cuts(normal[None], np.array([limit]), bent)


def _weights(
    flows: np.ndarray, slopes: np.ndarray, limits: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The prices of: minimise t ≥ 0 with ±(flows + slopes @ d) ≤ limits + t, and Σ d = 0."""
    count, zero, session = len(low), np.zeros(1), Session(np.inf, 0.0)
    cost, bounds = np.r_[np.zeros(count), 1.0], (np.r_[low, 0.0], np.r_[high, np.inf])
    session.load(Milp(cost, 0.0, sparse.csr_array([1 - cost]), zero, zero, *bounds, cost < 0))
    sides, room = np.vstack([slopes, -slopes]), np.r_[limits - flows, limits + flows]
    taken, prices, excess = np.empty(0, dtype=int), np.zeros(len(room)), -room
    while len(rows := np.argsort(-excess)[: min(_ROWS_AT_A_TIME, (excess > 1e-7).sum())]):
        columns = np.tile(np.arange(count + 1), (len(rows), 1))
        session.add_rows(columns, np.c_[sides[rows], -np.ones(len(rows))], room[rows])
        if (vertex := session.solve()) is None:
            break
        taken = np.r_[taken, rows]
        prices[taken], excess = vertex.prices[1:], sides @ vertex.x[:-1] - vertex.x[-1] - room
        excess[taken] = 0.0
    return np.subtract(*np.split(prices, 2))


def _net_of_balance(prices: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Less λ: the price of the unit that ends between its bounds in the best redispatch."""
    order = np.argsort(prices)
    marginal = np.searchsorted(np.cumsum((high - low)[order]), -low.sum())
    return prices - prices[order[min(marginal, len(order) - 1)]]
