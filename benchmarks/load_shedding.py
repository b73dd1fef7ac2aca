"""Load shedding: labels against SciPy's ``solve_ivp``, and schedules against HiGHS.

Then the bundled study, for its saving and its certificate on unseen days.

With ``--ceiling``, instead search for the cheapest schedules with the simulator itself in place of
a model, to show about how much any estimate could save.
"""

import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from orchestrator_tasks.load_shedding.model.commitments import (
    can_serve,
    every_commitment,
    hourly_costs,
    net_demand,
    running_costs,
)
from orchestrator_tasks.load_shedding.model.decomposition import (
    cheapest_cycle,
    dispatch,
    solve_by_hours,
)
from orchestrator_tasks.load_shedding.model.milp import solve_as_milp
from orchestrator_tasks.load_shedding.model.problem import Method
from orchestrator_tasks.load_shedding.model.scheduling import split_days
from orchestrator_tasks.load_shedding.settings import LoadSheddingSettings
from orchestrator_tasks.load_shedding.simulator.frequency import outages
from orchestrator_tasks.load_shedding.task import LoadShedding

import orchestrator
from benchmarks._frequency_oracle import adaptive
from benchmarks._measure import target, timed
from orchestrator.certifying.savings import Saving
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.learners import learner
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings

PRICE, BLOCKS = 10.0, 3
COMPARED, NADIR_HZ = 300, 0.033
RIVALS = 4  # commitments searched in each hour, beside those of the neighbouring hours
TRIES = 24  # dispatches of each in a generation
MOVES_MW = np.geomspace(1.0, 0.05, 24)  # by generation


def labelling(task: LoadShedding, rows: pd.DataFrame) -> bool:
    points = rows[list(task.simulator.inputs)]
    ours_s, _ = timed(lambda: task.simulator.simulate(points), repeat=3)
    theirs_s, found = timed(lambda: [adaptive(point) for point in points.to_numpy()[:COMPARED]])
    ours_s, theirs_s = ours_s / len(points), theirs_s / COMPARED
    print(f"An outage takes {1e6 * ours_s:.0f} µs, and {1e3 * theirs_s:.1f} ms with solve_ivp")
    shed, nadir = np.abs(rows[["shed_mw", "nadir_hz"]].to_numpy()[:COMPARED] - found).T
    same = shed < 1e-9
    met = target(f"outages of {COMPARED} with the same shedding", same.sum(), at_least=297)
    # A fast relay whose condition outlasts its delay by less than a step can go unseen, and a slow
    # one then opens the same block later. If so, a finer step removes the difference.
    apart = np.flatnonzero(same & (nadir > NADIR_HZ))
    print(f"{len(apart)} of their nadirs are over {NADIR_HZ} Hz apart: {nadir[apart].round(2)}")
    fine = LoadShedding(LoadSheddingSettings(step_s=0.0005)).simulator.simulate(points.iloc[apart])
    nadir[apart] = np.abs(fine["nadir_hz"] - np.array(found)[apart, 1])
    met &= target("with those at a step of 0.5 ms, Hz", nadir[same].max(), at_most=NADIR_HZ)
    return met & target("labelling against solve_ivp", theirs_s / ours_s, at_least=100)


def scheduling(task: LoadShedding, methods: dict[str, Method]) -> bool:
    day, met = split_days(task.days)[0], True
    for name, method in methods.items():
        problem = (task.fleet, BLOCKS, day, method)
        ours_s, exact = timed(partial(solve_by_hours, *problem), repeat=2)
        theirs_s, milp = timed(partial(solve_as_milp, *problem, SolveSettings(gap=1e-4)))
        print(
            f"{name}: {exact.objective:,.0f} in {ours_s:.2f} s by decomposition. HiGHS after "
            f"{theirs_s:.0f} s: {milp.status}, {milp.objective:,.0f}, gap {milp.gap_percent:.2f} %"
        )
        if milp.outputs_mw is not None:
            outside = max(exact.objective - milp.objective, milp.bound - exact.objective, 0)
            met &= target(f"{name}, distance outside the bounds of HiGHS", outside, at_most=1)
    return met


def unseen_days() -> bool:
    with tempfile.TemporaryDirectory() as home:
        inline = {"engine.kind": "inline"}
        seconds, summary = timed(
            lambda: orchestrator.run("load-shedding", overrides=inline, home=home)
        )
    print(f"{summary.verdict} ({seconds:.0f} CPU s)")
    for price, methods in summary.results["unseen"].items():
        for name, found in methods.items():
            print(
                f"  {price} {name}: saves {Saving(**found['saving'])}, and on the control "
                f"{Saving(**found['saving_on_control'])}; {found['shed_mw']:.0f} MW shed a day, "
                f"nadir {found['nadir_hz']:.2f} Hz, {found['screened_days']} days scheduled again, "
                f"{found['failed_days']} failed"
            )
    for price, methods in summary.results["schedules"].items():
        savings = (f"{name} {found['saving_percent']:.2f} %" for name, found in methods.items())
        print(f"  {price}, the given days: {', '.join(savings)}")
    errors = {name: mae for name, mae in summary.results.items() if name.endswith("_mae_mw")}
    print(f"  on the paper's set: {errors}")
    tree, bound = (
        summary.results["unseen"]["price_10"]["tree"],
        summary.certificate.failure_rate_bound,
    )
    ours, on_control = tree["saving"], tree["saving_on_control"]
    met = [
        target("unseen days", ours["instances"], at_least=60),
        target("% saved on them, low end of the interval", ours["low_percent"], at_least=1.5),
        target("% saved on the control, low end", on_control["low_percent"], at_least=0),
        target("bound on the % of days beyond the frequency limits", 100 * bound, at_most=1),
    ]
    return all(met)


def ceiling(task: LoadShedding, guide: Method) -> None:
    rng, totals = np.random.default_rng(0), np.zeros(2)
    for day in split_days(task.days):
        baseline = solve_by_hours(task.fleet, BLOCKS, day, Method()).outputs_mw
        for at, outputs in enumerate((baseline, _searched_day(task, day, guide, rng))):
            shed = _shed(task, outputs, day["demand_mw"].to_numpy()).sum()
            totals[at] += hourly_costs(task.fleet, BLOCKS, outputs).sum() + PRICE * shed
    print(f"A search on the simulator saves {100 * (1 - totals[1] / totals[0]):.2f} %")


def _searched_day(
    task: LoadShedding, day: pd.DataFrame, guide: Method, rng: np.random.Generator
) -> np.ndarray:
    """A random search from the guide's dispatch of each promising commitment."""
    fleet, net, demand = task.fleet, net_demand(day), day["demand_mw"].to_numpy()
    on = every_commitment(fleet)
    hour, at = np.nonzero(can_serve(fleet, on, net, reserve=False))
    costs, best = np.full((len(day), len(on)), np.inf), np.zeros((len(day), *on.shape))
    costs[hour, at], best[hour, at] = dispatch(
        fleet, BLOCKS, on[at], net[hour], demand[hour], guide
    )
    path, every_hour = cheapest_cycle(fleet, on, costs)[1], np.arange(len(day))
    promising = costs <= np.sort(costs, axis=1)[:, [RIVALS - 1]]
    for shift in range(-2, 3):
        promising[every_hour, np.roll(path, shift)] = True
    hour, at = np.nonzero(promising & np.isfinite(costs))
    costs[:] = np.inf
    low, high = (on * fleet.min_mw)[at], fleet.caps(on)[at]
    for move_mw in MOVES_MW.repeat(TRIES):
        moves = rng.normal(0, move_mw, low.shape) * (rng.random(low.shape) < 0.6)
        tried = _balanced(best[hour, at] + moves, low, high, net[hour])
        cost = running_costs(fleet, BLOCKS, tried) + PRICE * _shed(task, tried, demand[hour])
        better = cost < costs[hour, at]
        won = hour[better], at[better]
        costs[won], best[won] = cost[better], tried[better]
    return best[every_hour, cheapest_cycle(fleet, on, costs)[1]]


def _balanced(
    outputs: np.ndarray, low: np.ndarray, high: np.ndarray, net: np.ndarray
) -> np.ndarray:
    """Move all units alike, by bisection, until they meet the load within their limits."""
    for step in 10 * 0.5 ** np.arange(40):
        short = net - np.clip(outputs, low, high).sum(axis=1)
        outputs = outputs + step * np.sign(short)[:, None]
    return np.clip(outputs, low, high)


def _shed(task: LoadShedding, outputs: np.ndarray, demand: np.ndarray) -> np.ndarray:
    labels = task.simulator.simulate(outages(task.fleet, outputs, demand))
    return np.bincount(labels.index, labels["shed_mw"])


def main() -> int:
    task = LoadShedding(LoadSheddingSettings())
    asking = task.sample(10_000, np.random.default_rng(0))
    rows = answer(asking, partial(label_directly, task.simulator))
    x, y = task.features.values(rows), task.target.values(rows)
    methods = {"baseline": Method()} | {
        name: Method(learner(name, True).fit(x, y, {}, seed=0), PRICE)
        for name in ("tobit", "linear_tree")
    }
    if "--ceiling" in sys.argv:
        ceiling(task, methods["linear_tree"])
        return 0
    return 0 if labelling(task, rows) & scheduling(task, methods) & unseen_days() else 1


if __name__ == "__main__":
    sys.exit(main())
