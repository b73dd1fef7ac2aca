from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.microgrid.model import methods
from orchestrator_tasks.microgrid.model.day import Day
from orchestrator_tasks.microgrid.simulator.profiles import OCTOBER_WEEKDAY, read_profile

from orchestrator import InputError
from orchestrator.sections import SolveSettings
from orchestrator.strategies.partitioned import solve_alone
from tests.tasks.microgrid.days import day_of

SOLVE = SolveSettings(gap=1e-4, time_limit_s=300)
# The economic optimum and the best known feasible cost, from a separate implementation.
KNOWN = {
    "simplified": (2016.03, 2729.91),
    "operational": (2554.96, 2839.01),
    "complete": (2521.25, 2818.48),
}


def audit(day, plan, case):
    """The paper's constraints and the cost, written out again. Returns the cost."""
    on, mw, stored = plan[:, :4], plan[:, 4:8], plan[:, 8:]
    most, p = np.array([2.1, 1.69, 1.69, 2.36]), day.profile
    assert np.isin(on, (0, 1)).all() and (mw >= 0.5 * on).all() and (mw <= most * on).all()
    energy = (0.9 * np.maximum(-stored, 0) - np.maximum(stored, 0)).cumsum(axis=0)
    assert np.abs(stored).max() <= 1 and np.abs(energy - 0.45).max() < 0.45 + 1e-6
    assert np.abs(energy[-1]).max() < 1e-6 and (case == "complete" or not stored[:, 1].any())
    demand = 3.715 * p.load_factor - 0.2 * p.pv_factor - 0.4 * p.wind_factor
    if case != "simplified":
        assert on[8:17, 2].all() and (on @ most + stored.sum(axis=1) >= demand - 1e-6).all()
        has_discharged = np.maximum.accumulate(stored > 1e-6)
        assert not (has_discharged & (stored < -1e-6)).any()
    net = demand - mw.sum(axis=1) - stored.sum(axis=1)
    return p.buy_price @ net.clip(0) + p.sell_price @ net.clip(max=0) + 90 * mw.sum()


def accepted(day, plan):
    return day.simulator.simulate(day.points(np.arange(24), plan))["feasible"]


@pytest.mark.parametrize("case", KNOWN)
def test_the_economic_schedule_has_the_known_cost_and_breaks_the_limits(case):
    day = day_of(case)
    plan = solve_alone(day, SolveSettings(gap=2e-3 if case == "complete" else 1e-6)).plan
    assert audit(day, plan, case) == pytest.approx(
        KNOWN[case][0], abs=5 * (case == "complete") + 0.01
    )
    assert not day.breaches(plan).any() and (~accepted(day, plan)).sum() > 12


@pytest.mark.parametrize(
    ("case", "method", "allowance"),
    [("operational", "best", 1e-4), ("simplified", "sensitivity", 0.08)],
)
def test_a_strategy_comes_near_the_best_known_cost(case, method, allowance):
    day = day_of(case)
    ledger = methods.run_here(day, methods.strategy(day, method, SOLVE, 0))
    assert accepted(day, ledger.plan).all()
    assert audit(day, ledger.plan, case) == pytest.approx(ledger.cost)
    assert ledger.cost == pytest.approx(KNOWN[case][1], rel=allowance)
    if method == "best":
        rival = methods.run_here(day, methods.strategy(day, "sensitivity", SOLVE, 0))
        assert ledger.improvements[0].simulations <= rival.improvements[0].simulations


def test_the_local_search_is_told_of_exactly_the_rules_that_the_audit_finds_broken():
    day, rng, seen = day_of(), np.random.default_rng(0), set()
    plain = np.tile([1, 0, 1, 1, 0.5, 0, 0.5, 0.5, 0, 0], (24, 1))
    for _ in range(300):
        code = day.encode(plain)
        at = rng.integers(24, size=8), rng.integers(10, size=8)
        code[at] = np.where(at[1] < 4, 0, rng.random(8))
        plan = day.decode(code)
        np.testing.assert_allclose(day.decode(day.encode(plan)), plan, atol=1e-8)
        broken = {name for name, by in day.broken_rules(plan).items() if by.any()}
        seen |= broken or {"none"}
        if broken:
            with pytest.raises(AssertionError):
                audit(day, plan, "complete")
        else:
            assert audit(day, plan, "complete") == pytest.approx(day.costs(plan).sum())
    assert seen == {"none", "must-run output", "charging starts", "reserve"}


@pytest.mark.parametrize(("starts", "cycles"), [(0, 0), (1, 1), (2, 2), (None, 12)])
def test_the_limit_on_charging_starts_limits_the_arbitrage(starts, cycles):
    """Prices alternate between 0 and 50, so that each cycle of 0.9 MWh earns 45."""
    prices = np.tile([0.0, 50.0], 12)
    profile = replace(OCTOBER_WEEKDAY, buy_price=prices, sell_price=prices)
    day = Day(day_of("simplified", rules__max_charging_starts=starts).feeder, profile)
    plan = solve_alone(day, SOLVE).plan
    assert day.costs(plan).sum() == pytest.approx(prices @ day.demand_mw - 45 * cycles)
    assert not day.breaches(plan).any()


def test_a_feed_in_tariff_above_the_buying_price_earns_nothing_from_buying_to_sell():
    profile = replace(OCTOBER_WEEKDAY, sell_price=OCTOBER_WEEKDAY.buy_price + 1)
    day = Day(day_of("simplified", storage=[], rules={}).feeder, profile)
    assert solve_alone(day, SOLVE).bound == pytest.approx(profile.buy_price @ day.demand_mw, 1e-4)


def test_a_profile_is_read_in_any_order_and_may_leave_out_the_weather(caplog):
    table = OCTOBER_WEEKDAY.table().assign(load_factor=np.arange(24) / 24, pv_factor=0.5)
    given = table.drop(columns="wind_factor").rename(columns={"pv_factor": "PV Factor"})[::-1]
    pd.testing.assert_frame_equal(read_profile(given, OCTOBER_WEEKDAY).table(), table)
    assert "no wind_factor" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop([5, 6, 7]), "lacks hours 5 to 7"),
        (lambda t: pd.concat([t, t[2:3]]), "repeats hour 2"),
        (lambda t: t.replace({"hour": {3: 2}}), "lacks hour 3 and repeats hour 2"),
        (lambda t: t.assign(hour=t["hour"] + 1), "24 as the hour of row 24 and lacks hour 0"),
        (lambda t: t.assign(load_factor=100 * t["load_factor"]), "hour 0: load_factor is 23.7"),
        (lambda t: t.drop(columns="sell_price"), "no column 'sell_price'"),
    ],
)
def test_a_bad_profile_is_refused_by_name(spoil, message, tmp_path):
    spoil(OCTOBER_WEEKDAY.table()).to_csv(tmp_path / "day.csv", index=False)
    with pytest.raises(InputError, match=f"day.csv.*{message}"):
        day_of(profile=str(tmp_path / "day.csv"))
