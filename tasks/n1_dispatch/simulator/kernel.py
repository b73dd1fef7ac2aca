"""The compiled test of whether a dispatch survives its outages.

An outage is survived if some redispatch d has

    low ≤ d ≤ high,   Σ d = 0,   |flows + S d| ≤ limits,

where the flows and their sensitivities S are those after the outage. Exact tests run in order of
cost: d = 0; the redispatches that cured the latest outages; the continuous knapsack that best
relieves the worst branch; a few units for each worst branch in turn; and a dual simplex. The
simplex's answer counts only if it holds on the original data: a redispatch, or a Farkas certificate
that there is none. All functions that call each other are in this file, because numba's cache
notices changes in no other.
"""

import numpy as np
from numba import njit

FAILS, SURVIVES, UNDECIDED = 0, 1, 2

_FEASIBLE = 1e-9  # MW
_VERIFIED = 1e-8  # MW
_PIVOT = 1e-11
_REMEMBERED = 8  # cures; a branch at its limit overloads in half of all outages, and few cure them
_PIVOTS = 2  # for each variable, after which ties have stalled the simplex, and HiGHS is quicker
_RELIEFS = 6  # branches in turn, before the simplex is the quicker way


@njit(cache=True)
def judge(
    outputs: np.ndarray, loads: np.ndarray, grid: tuple, tolerance: float, every_outage: bool
) -> np.ndarray:
    """Verdicts by row and case: the intact grid, then each outage.

    Unless ``every_outage``, a row's cases after its first failure are skipped, and read SURVIVES.
    Where the grid has no factors for the loads, ``loads`` holds the flows that they cause.
    """
    generator_rows, load_rows, offset, limit, outages, factors, min_mw, max_mw, reach = grid
    verdicts = np.full((len(outputs), 1 + len(outages)), SURVIVES, dtype=np.int8)
    intact, flows, limits = np.empty_like(limit), np.empty_like(limit), limit + tolerance
    low, high = np.empty_like(min_mw), np.empty_like(min_mw)
    cured, change = np.empty((_REMEMBERED, len(limit))), np.empty_like(min_mw)
    for row in range(len(outputs)):
        # Plain loops, since the rounding of a matrix product depends on the size of the batch.
        intact[:] = offset
        _add_flows(intact, generator_rows, outputs[row])
        if len(load_rows):
            _add_flows(intact, load_rows, loads[row])
        else:
            intact += loads[row]
        if _overloads(intact, limits):
            verdicts[row, 0] = FAILS
            if not every_outage:
                continue
        for unit in range(len(low)):
            low[unit] = min(0.0, max(-reach, min_mw[unit] - outputs[row, unit]))
            high[unit] = max(0.0, min(reach, max_mw[unit] - outputs[row, unit]))
        cures = 0
        for case, lost in enumerate(outages):
            limits[lost] = tolerance
            survives = _keeps(intact, factors[case], lost, limits)
            for age in range(1, 1 + min(cures, _REMEMBERED)):
                if survives:
                    break
                survives = _keeps(cured[(cures - age) % _REMEMBERED], factors[case], lost, limits)
            if not survives:
                for branch in range(len(flows)):
                    flows[branch] = intact[branch] + factors[case, branch] * intact[lost]
                outage = (generator_rows, factors[case], lost)
                verdicts[row, 1 + case] = _correct(flows, limits, outage, low, high, change)
                if verdicts[row, 1 + case] == SURVIVES:
                    cured[cures % _REMEMBERED] = intact
                    _add_flows(cured[cures % _REMEMBERED], generator_rows, change)
                    cures += 1
            limits[lost] = limit[lost] + tolerance
            if verdicts[row, 1 + case] == FAILS and not every_outage:
                break
    return verdicts


@njit(cache=True, inline="always")
def _add_flows(flows: np.ndarray, rows: np.ndarray, amounts: np.ndarray) -> None:
    for at in range(len(amounts)):
        amount = amounts[at]
        if amount != 0:
            for branch in range(len(flows)):
                flows[branch] += rows[at, branch] * amount


@njit(cache=True, inline="always")
def _overloads(flows: np.ndarray, limits: np.ndarray) -> int:
    count = 0
    for branch in range(len(flows)):
        count += abs(flows[branch]) > limits[branch]
    return count


@njit(cache=True)
def _keeps(intact: np.ndarray, factors: np.ndarray, lost: int, limits: np.ndarray) -> bool:
    """Whether these flows of the intact grid keep the limits after the outage."""
    count, moved = 0, intact[lost]
    for branch in range(len(intact)):
        count += abs(intact[branch] + factors[branch] * moved) > limits[branch]
    return count == 0


@njit(cache=True)
def _worst(flows: np.ndarray, limits: np.ndarray) -> tuple[int, float]:
    worst, excess = 0, -np.inf
    for branch in range(len(flows)):
        if abs(flows[branch]) - limits[branch] > excess:
            worst, excess = branch, abs(flows[branch]) - limits[branch]
    return worst, excess


@njit(cache=True)
def _sensitivity(outage: tuple, branch: int) -> np.ndarray:
    """A row of S."""
    rows, factors, lost = outage
    row = np.empty(len(rows))
    for unit in range(len(rows)):
        row[unit] = rows[unit, branch] + factors[branch] * rows[unit, lost]
    return row


@njit(cache=True)
def _redispatched(flows: np.ndarray, outage: tuple, change: np.ndarray) -> np.ndarray:
    """flows + S d."""
    rows, factors, lost = outage
    result = np.zeros(len(flows))
    _add_flows(result, rows, change)
    moved = result[lost]
    for branch in range(len(flows)):
        result[branch] += flows[branch] + factors[branch] * moved
    return result


@njit(cache=True)
def _knapsack(prices: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The balanced redispatch with the least ``prices @ d``, and that value."""
    change, missing, value = low.copy(), -low.sum(), 0.0
    for unit in np.argsort(prices):
        step = min(missing, high[unit] - low[unit])
        change[unit] += step
        missing -= step
        value += prices[unit] * change[unit]
    return change, value


@njit(cache=True)
def _relief(prices: np.ndarray, excess: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A balanced redispatch that lowers ``prices @ d`` by up to the excess, with the fewest MW.

    It moves few units, so its flows are quick to work out.
    """
    change, order = np.zeros(len(prices)), np.argsort(prices)
    first, last = 0, len(prices) - 1
    while first < last and prices[order[last]] - prices[order[first]] > _PIVOT:
        up, down = order[first], order[last]
        gain = prices[down] - prices[up]
        rise, fall = high[up] - change[up], change[down] - low[down]
        step = max(min(rise, fall, excess / gain), 0.0)
        change[up] += step
        change[down] -= step
        if step < min(rise, fall):
            break
        excess -= step * gain
        first, last = (first + 1, last) if rise <= fall else (first, last - 1)
    return change


@njit(cache=True)
def _correct(
    flows: np.ndarray,
    limits: np.ndarray,
    outage: tuple,
    low: np.ndarray,
    high: np.ndarray,
    change: np.ndarray,
) -> int:
    """A redispatch that survives is left in ``change``."""
    worst, excess = _worst(flows, limits)
    prices = _sensitivity(outage, worst)
    prices *= np.sign(flows[worst])
    if -_knapsack(prices, low, high)[1] < excess:
        return FAILS
    moved, own, change[:] = flows, prices, 0.0
    for _ in range(_RELIEFS):
        step = _relief(own, excess, low - change, high - change)
        moved = _redispatched(moved, outage, step)
        change += step
        worst, excess = _worst(moved, limits)
        if excess <= _FEASIBLE:
            return SURVIVES
        own = _sensitivity(outage, worst) * np.sign(moved[worst])
    return _simplex(flows, limits, outage, low, high, prices, change)


@njit(cache=True)
def _simplex(
    flows: np.ndarray,
    limits: np.ndarray,
    outage: tuple,
    low: np.ndarray,
    high: np.ndarray,
    prices: np.ndarray,
    change: np.ndarray,
) -> int:
    """A bounded dual simplex on a condensed tableau, which takes in branches as they overload.

    Variables are the n redispatches, then their sum, then the change of flow on each branch taken
    in. Row i of the tableau gives variable ``basic[i]`` in terms of the n ``nonbasic`` ones.
    """
    n = len(low)
    room = min(len(flows), 2 * n + 30) + 1
    original, tableau = np.empty((room, n)), np.empty((room, n))
    lower, upper, value = np.zeros(n + room), np.zeros(n + room), np.zeros(n + room)
    basic, nonbasic = np.arange(n, n + room), np.arange(n)
    taken = np.zeros(len(flows), dtype=np.bool_)
    reduced = prices + 1e-4 * np.sin(1.0 + np.arange(n))  # any cost will do; ties invite cycling
    lower[:n], upper[:n] = low, high
    value[:n] = np.where(reduced > 0, low, high)
    original[0], tableau[0], size = 1.0, 1.0, 1

    for _ in range(_PIVOTS * (n + room)):
        leaving, gap = -1, _FEASIBLE
        for i in range(size):
            at, total = basic[i], 0.0
            for j in range(n):
                total += tableau[i, j] * value[nonbasic[j]]
            value[at] = total
            if max(lower[at] - total, total - upper[at]) > gap:
                leaving, gap = i, max(lower[at] - total, total - upper[at])

        if leaving < 0:
            branch, excess = _worst(_redispatched(flows, outage, value[:n]), limits)
            if excess <= _VERIFIED:
                change[:] = value[:n]
                return SURVIVES if abs(value[:n].sum()) <= _VERIFIED else UNDECIDED
            if taken[branch] or size == room:
                return UNDECIDED
            taken[branch] = True
            original[size] = _sensitivity(outage, branch)
            lower[n + size] = -limits[branch] - flows[branch]
            upper[n + size] = limits[branch] - flows[branch]
            _express(tableau, size, original[size], basic, nonbasic)
            size += 1
            continue

        at = basic[leaving]
        sign = 1.0 if value[at] < lower[at] else -1.0
        entering = _ratio_test(tableau[leaving], sign, reduced, nonbasic, value, lower, upper)
        if entering < 0:
            weights = np.zeros(n + size)
            weights[nonbasic] = -sign * tableau[leaving]
            weights[at] = sign
            proved = _refutes(weights[n:], original, lower[n:], upper[n:], low, high)
            return FAILS if proved else UNDECIDED
        value[at] = lower[at] if sign > 0 else upper[at]
        _pivot(tableau[:size], reduced, leaving, entering)
        basic[leaving], nonbasic[entering] = nonbasic[entering], at
    return UNDECIDED


@njit(cache=True)
def _express(
    tableau: np.ndarray, new: int, row: np.ndarray, basic: np.ndarray, nonbasic: np.ndarray
) -> None:
    """Write ``row @ d`` in terms of the nonbasic variables, as the tableau's row ``new``."""
    n = len(row)
    for j in range(n):
        tableau[new, j] = row[nonbasic[j]] if nonbasic[j] < n else 0.0
    for i in range(new):
        if basic[i] < n:
            for j in range(n):
                tableau[new, j] += row[basic[i]] * tableau[i, j]


@njit(cache=True)
def _ratio_test(
    row: np.ndarray,
    sign: float,
    reduced: np.ndarray,
    nonbasic: np.ndarray,
    value: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> int:
    """The column that moves the row's variable the way of ``sign`` most cheaply, or -1."""
    entering, least = -1, np.inf
    for j, at in enumerate(nonbasic):
        free = value[at] < upper[at] if sign * row[j] > 0 else value[at] > lower[at]
        if free and abs(row[j]) > _PIVOT:
            ratio = (abs(reduced[j]) + 1e-9) / abs(row[j])  # among ties, the largest pivot
            if ratio < least:
                entering, least = j, ratio
    return entering


@njit(cache=True)
def _pivot(tableau: np.ndarray, reduced: np.ndarray, leaving: int, entering: int) -> None:
    pivot = tableau[leaving]
    scale = -1 / pivot[entering]
    pivot[entering] = -1.0
    pivot *= scale
    for i in range(len(tableau)):
        row = reduced if i == leaving else tableau[i]
        weight, row[entering] = row[entering], 0.0
        for j in range(len(row)):
            row[j] += weight * pivot[j]


@njit(cache=True)
def _refutes(
    weights: np.ndarray,
    rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> bool:
    """Whether no balanced redispatch meets this weighted sum of the branches' limits."""
    prices, allowed = np.zeros(len(low)), 0.0
    for i in range(1, len(weights)):
        for unit in range(len(low)):
            prices[unit] -= weights[i] * rows[i, unit]
        allowed -= weights[i] * (lower[i] if weights[i] > 0 else upper[i])
    return _knapsack(prices, low, high)[1] > allowed
