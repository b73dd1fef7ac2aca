from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.load_shedding.model.decomposition import solve_by_hours
from orchestrator_tasks.load_shedding.model.dispatch import dispatch_all
from orchestrator_tasks.load_shedding.model.milp import solve_as_milp
from orchestrator_tasks.load_shedding.model.problem import Method
from orchestrator_tasks.load_shedding.model.scheduling import Scheduler, label_outages
from orchestrator_tasks.load_shedding.settings import LoadSheddingSettings
from orchestrator_tasks.load_shedding.simulator.frequency import outages
from orchestrator_tasks.load_shedding.task import LoadShedding

from benchmarks._frequency_oracle import UNITS, adaptive
from orchestrator import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.learning.learners import learner
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings
from orchestrator.surrogates import constant, relu_network

HOURS = pd.DataFrame({"demand_mw": [18.7, 27.3], "renewables_mw": [1.31, 2.0]})


@pytest.fixture(scope="module")
def methods(island, island_rows):
    def fit(model, **params):
        x, y = island.features.values(island_rows), island_rows["shed_mw"].to_numpy()
        return learner(model, True).fit(x, y, params, seed=0)

    rng = np.random.default_rng(1)
    first = rng.normal(size=(5, 2)) * [[0.01], [0.001], [1], [0.1], [0.01]]
    deep = relu_network([first, rng.normal(size=(2, 2)), [[1], [1]]], [-4 * first[2], [1, 1], [0]])
    return {
        "baseline": Method(),
        "control": Method(reserve=False),
        "tobit": Method(fit("tobit"), 10),
        "tree": Method(fit("linear_tree", max_leaf_nodes=4, min_samples_leaf=20), 50),
        "negative": Method(fit("linear"), 10),
        "forest": Method(fit("forest", n_estimators=2, max_depth=2), 10),
        "deep": Method(deep, 10),
    }


def scheduler(task, method):
    return Scheduler(task.fleet, task.settings, method, SolveSettings())


@pytest.mark.parametrize(
    ("name", "optima"),
    [
        ("baseline", [118_746, 121_102, 114_942, 121_912]),
        ("control", [115_210, 117_384, 111_014, 118_453]),
    ],
)
def test_the_days_cost_what_a_dynamic_programme_on_a_grid_found(island, methods, name, optima):
    """The optima are from a separate implementation, whose 0.01 MW grid costs a few euros."""
    hours = scheduler(island, methods[name]).decide(island.days)
    excess = optima - hours["cost"].groupby(island.days["day"], sort=False).sum()
    assert excess.between(-0.5, 4).all()


@pytest.mark.parametrize(
    "name", ["baseline", "control", "tobit", "tree", "negative", "forest", "deep"]
)
def test_highs_and_the_decomposition_find_the_same_optimum(methods, name):
    units = UNITS.iloc[[0, 1, 2, 4, 5, 6, 7]].assign(start_cost=40)
    task = LoadShedding(LoadSheddingSettings(units=units.to_dict("records")))
    method = methods[name]
    exact = solve_by_hours(task.fleet, 3, HOURS, method)
    milp = solve_as_milp(task.fleet, 3, HOURS, method, SolveSettings(gap=1e-7))
    assert milp.status == "optimal"
    assert milp.objective == pytest.approx(exact.objective, abs=0.05)

    hours = scheduler(task, method).decide(HOURS)
    estimated = method.price_per_mw * hours["estimated_shed_mw"].sum()
    assert hours["cost"].sum() + estimated == pytest.approx(exact.objective, abs=1e-4)


def test_a_schedule_keeps_every_rule_by_the_simulators_own_features(island, methods):
    method, day = methods["tree"], island.days.head(24)
    hours = scheduler(island, replace(method, price_per_mw=10)).decide(day)
    supply = hours[island.fleet.columns].sum(axis=1) + day["renewables_mw"]
    np.testing.assert_allclose(supply, day["demand_mw"], atol=1e-7)
    asking = label_outages(island.fleet, hours)
    labels = answer(asking, lambda points: label_directly(island.simulator, points))
    estimate = np.maximum(method.surrogate.predict(island.features.values(labels)), 0)
    assert (labels["lost_mw"] <= 0.1 * labels["inertia_mws"] + 1e-7).all()
    assert (labels["reserve_mw"] + estimate >= labels["lost_mw"] - 1e-6).all()
    assert (labels["reserve_mw"] < labels["lost_mw"] - 0.5).any()
    np.testing.assert_allclose(hours["estimated_shed_mw"], np.bincount(labels.index, estimate))


@pytest.mark.parametrize("seed", range(20))
def test_the_dispatch_matches_brute_force_on_costs_with_jumps_and_holes(seed):
    """With whole ends and a whole load, some optimum is whole."""
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.integers(0, 9, (4, 6)), axis=1).reshape(4, 3, 2)
    pieces = np.dstack([ends, rng.normal(0, 10, (4, 3)), rng.normal(5, 3, (4, 3))])
    offers = [
        [
            (p, level + slope * p)
            for low, high, level, slope in own
            for p in np.arange(low, high + 1)
        ]
        for own in pieces
    ]
    totals = np.array(list(product(*offers))).sum(axis=1)
    for load in range(0, 33, 3):
        cost, outputs = dispatch_all(
            pieces.reshape(-1, 4), np.arange(0, 13, 3), np.array([0, 4]), np.array([float(load)])
        )
        assert cost[0] == pytest.approx(totals[totals[:, 0] == load, 1].min(initial=np.inf))
        assert np.isinf(cost[0]) or outputs.sum() == pytest.approx(load)


@pytest.mark.parametrize(
    ("demand", "renewables", "name", "message"),
    [
        (150, 2, "tree", "leaves 148 MW, which cannot be met within the units' limits"),
        (20, 19, "tree", "leaves 1 MW, which cannot be met within the units' limits"),
        (20, -1, "tree", "renewables_mw is -1"),
        (80, 0, "baseline", "cannot be met with full N-1 reserve"),
    ],
)
def test_an_hour_that_cannot_be_met_is_named(island, methods, demand, renewables, name, message):
    hours = pd.DataFrame({"demand_mw": [20, 25, demand], "renewables_mw": [0, 0, renewables]})
    with pytest.raises(InputError, match=f"row 3: .*{message}"):
        scheduler(island, methods[name]).decide(hours)


def test_an_hour_that_the_estimate_cannot_cover_is_named(island):
    hours = pd.DataFrame({"day": ["a", "b", "b"], "demand_mw": [20, 25, 80], "renewables_mw": 0})
    with pytest.raises(InputError, match=r"row 3: .* exceeds the reserve plus the estimated"):
        scheduler(island, Method(constant(5, 0.0, None), 10)).decide(hours)


@pytest.mark.parametrize("solver", ["decomposition", "milp"])
def test_an_hour_beyond_the_frequency_limits_is_scheduled_again(methods, solver):
    def decided(**settings):
        task = LoadShedding(LoadSheddingSettings(solver=solver, **settings))
        hours = task.scheduler(methods["control"], SolveSettings()).decide(HOURS)
        points = outages(
            task.fleet, hours[task.fleet.columns].to_numpy(), HOURS["demand_mw"].values
        )
        return hours, points

    def dip_hz(points):
        return 50 - min(adaptive(point)[1] for point in points.to_numpy())

    plain, before = decided(max_dip_hz=1.55, screen=False)
    screened, after = decided(max_dip_hz=1.55)
    assert dip_hz(after) < 1.55 < dip_hz(before)
    assert screened["barred_commitments"].any() and not plain["barred_commitments"].any()
    assert screened["cost"].sum() > plain["cost"].sum()


def test_limits_that_no_commitment_keeps_leave_the_cheapest_schedule(island, methods):
    strict = LoadShedding(LoadSheddingSettings(max_dip_hz=0.01))
    hours = strict.scheduler(methods["control"], SolveSettings()).decide(HOURS)
    pd.testing.assert_frame_equal(hours, scheduler(island, methods["control"]).decide(HOURS))


def test_each_day_is_a_cycle_of_its_own(island, methods):
    decide = scheduler(island, methods["baseline"]).decide
    hours = pd.concat([HOURS, HOURS + np.array([8, 0])], ignore_index=True)
    apart = pd.concat([decide(hours[:2]), decide(hours[2:])], ignore_index=True)
    pd.testing.assert_frame_equal(decide(hours.assign(Day=["Mon", "", "Tue", "TUE. "])), apart)
    assert decide(hours)["cost"].sum() != pytest.approx(apart["cost"].sum())


def test_the_milp_setting_reports_its_gap_and_a_solve_without_time(island, methods):
    task = LoadShedding(LoadSheddingSettings(solver="milp"))
    ours = scheduler(task, methods["baseline"])
    hours, exact = ours.decide(HOURS), scheduler(island, methods["baseline"]).decide(HOURS)
    assert hours["cost"].sum() == pytest.approx(exact["cost"].sum())
    assert hours["gap_percent"].between(0, 1e-4).all()
    hurried = replace(ours, solve=SolveSettings(time_limit_s=1e-9)).decide(island.days.head(6))
    assert (hurried["status"] == "no_solution").all() and hurried["cost"].isna().all()
