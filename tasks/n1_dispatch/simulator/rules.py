"""The linear rule that an insecure dispatch breaks, and that every secure one keeps.

After an outage, let f(p, loads) + S d be the flows under a redispatch d. For any weights w on the
branches and any number λ, since Σ d = 0, a dispatch that survives has

    w·f(p, loads) + Σ min over dᵢ of (Sᵀw − λ)ᵢ dᵢ  ≤  |w|·limits.

Each dᵢ ends at ± the redispatch, or where its unit reaches an end of its range. Either choice gives
a valid rule that is linear in p. The weights are the prices of the program that minimises the worst
overload, which makes it the rule that this dispatch breaks by most.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orchestrator.solver.milp import Milp
from orchestrator.solver.session import Session

from .security import N1Simulator
from .system import System

_ROWS_AT_A_TIME = 10


@dataclass(frozen=True, eq=False)
class Rule:
    """``weights @ intact flows + gains @ d <= limit_mw``, each unit moving as far as it helps."""

    weights: np.ndarray
    gains: np.ndarray
    limit_mw: float
    branches: tuple[int, ...]
    """Those whose limits it combines."""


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
    weights[system.outages[case]] += weights @ system.factors[case]
    return Rule(weights, gains, limit_mw, tuple(used.tolist()))


def broken_rule(simulator: N1Simulator, point: np.ndarray) -> tuple[np.ndarray, float] | None:
    """``normal @ point <= limit``, in MW. None unless the point fails in an outage or overloads."""
    system = simulator.system
    outputs, loads = np.split(point, [len(system.generators)])
    failed = simulator.failures(outputs[None], loads[None], simulator.tolerance_mw)[0]
    flows, rule = system.flows(outputs, loads), None
    if cases := np.flatnonzero(failed[1:]).tolist():
        case = max(
            cases, key=lambda k: np.max(abs(system.after(k, flows)) - system.limits_after(k))
        )
        rule = outage_rule(system, case, outputs, flows, system.limits_after(case))
    elif failed[0]:
        worst = int(np.argmax(np.abs(flows) - system.limit_mw))
        weights = np.sign(flows) * (np.arange(len(flows)) == worst)
        rule = Rule(weights, np.zeros(len(outputs)), system.limit_mw[worst], (worst,))
    if rule is None:
        return None
    end = np.where(rule.gains > 0, system.min_mw, system.max_mw)
    stopped = np.abs(end - outputs) < system.redispatch_mw
    relief = np.where(stopped, rule.gains * end, -np.abs(rule.gains) * system.redispatch_mw).sum()
    by_output = rule.weights @ system.by_generator - rule.gains * stopped
    normal = np.r_[by_output, rule.weights @ system.by_load]
    normal[np.abs(normal) < 1e-12] = 0.0
    limit = float(rule.limit_mw - relief - rule.weights @ system.offset_mw)
    return (normal, limit) if normal @ point > limit else None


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
