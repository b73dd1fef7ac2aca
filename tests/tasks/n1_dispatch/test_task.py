import re

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.n1_dispatch.settings import N1Settings
from orchestrator_tasks.n1_dispatch.task import N1Dispatch
from pyomo.contrib.solver.solvers.highs import Highs

from orchestrator.errors import InputError
from tests.tasks.n1_dispatch.oracle import Oracle, bundled, sampled
from tests.tasks.network.cases import SMALL, case, written

PRICES = [30, 24, 26, 32, 34, 42, 44, 46, 48, 35]


def scaled(task, *factors):
    loads = np.outer(factors, task.system.nominal_mw)
    return pd.DataFrame(loads, columns=list(task.instance_columns))


def small(folder, text=SMALL, **settings):
    return N1Dispatch(N1Settings(network=written(folder, text), **settings))


def intact_cost(task, loads):
    problem = task.problem()
    for column, variable in problem.given.items():
        variable.fix(loads[column])
    return Highs().solve(problem.model, threads=1).incumbent_objective


def test_the_reference_has_the_known_cost_at_nominal_load_and_none_beyond_capacity():
    costs = bundled().reference(scaled(bundled(), 2, 1))
    assert costs == pytest.approx([np.nan, 203_829.60], abs=0.005, nan_ok=True)


@pytest.mark.parametrize("limit", [1500, 900])
def test_the_reference_equals_the_whole_lp(limit):
    task = bundled(line_limit_mw=limit)
    instances = pd.concat([scaled(task, 1.25), task.instances(2, np.random.default_rng(0))])
    expected = [Oracle(task).least_cost(loads, PRICES) for loads in instances.to_numpy()]
    assert task.reference(instances) == pytest.approx(expected, rel=1e-8, nan_ok=True)
    assert np.isfinite(expected).any()


def test_case118_is_feasible_at_both_ends_and_security_costs_something():
    task = bundled("n1-case118")
    instances = scaled(task, 0.75, 1.25)
    costs = task.reference(instances)
    assert np.isfinite(costs).all()
    assert costs[1] > 1.01 * intact_cost(task, instances.iloc[1])


def test_curved_and_piecewise_costs_enter_the_model_and_the_reference_alike(tmp_path):
    # Demand is 122 MW. The slack, at 10 per MWh, gives its 70. Unit 20_2 has prices 20, 30, 40 and
    # 50 for each 10 MW, and 20_1 has 20 up to 30 MW and then 40: they share 52 MW as 30 and 22.
    task = small(tmp_path, line_limit_mw=500, cost_segments=4, generators={10: {"max_mw": 70}})
    expected = (5 + 700) + 600 + (200 + 300 + 2 * 40)
    assert intact_cost(task, scaled(task, 1).iloc[0]) == pytest.approx(expected)
    assert task.reference(scaled(task, 1)) == pytest.approx([expected])


def test_the_flow_features_are_pandapowers_flows():
    import pandapower as pp

    (net, _), task = case("case39"), bundled()
    row = sampled(task, 10).iloc[:1]
    net.gen["p_mw"] = [row[f"gen_{bus + 1}_mw"].item() for bus in net.gen.bus]
    net.load["p_mw"] = [row[f"load_{bus + 1}_mw"].item() for bus in net.load.bus]
    pp.rundcpp(net, numba=False)
    features = dict(zip(task.features.names, task.features.values(row)[0], strict=True))
    names = [f"flow_{line.from_bus + 1}_{line.to_bus + 1}_mw" for line in net.line.itertuples()]
    expected = dict(zip(names, net.res_line.p_from_mw, strict=True))
    del expected["flow_23_36_mw"]
    assert len(features) == 31 + 34
    assert {name: features[name] for name in expected} == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["n1-case39", "n1-case118"])
def test_samples_are_dispatches_within_the_intact_limits_and_of_both_classes(name):
    task = bundled(name)
    rows, system = sampled(task, 200), task.system
    task.simulator.check(rows)
    flows = system.flows(
        *(rows[list(part)].to_numpy() for part in (system.generators, system.loads))
    )
    assert (np.abs(flows) <= system.limit_mw + 1e-6).all()
    assert len(rows) == 200
    assert 0.15 < rows.secure.mean() < 0.85


def test_auto_sampling_finds_secure_points_where_uniform_finds_almost_none():
    shares = [
        sampled(N1Dispatch(N1Settings(network="case39", line_limit_mw=2000, sampling=how)), 400)
        for how in ("uniform", "auto")
    ]
    assert shares[0].secure.mean() < 0.03 < 0.15 < shares[1].secure.mean()


def test_instances_stay_within_the_bounds_of_the_problem():
    task = bundled()
    instances = task.instances(500, np.random.default_rng(0))
    for column, variable in task.problem().given.items():
        assert instances[column].between(*variable.bounds).all()
    assert task.problem().given["load_4_mw"].bounds == pytest.approx((375, 625))


def test_an_outage_that_nothing_survives_is_named(tmp_path):
    radial = SMALL.replace("\t99\t4\t70", "\t99\t1\t7").replace(
        "\t99\t10\t0\t50", "\t20\t10\t0\t50"
    )
    with pytest.raises(InputError, match=r"(?s)loss of 45-99, which splits.*exempt: \[45-99\]$"):
        sampled(small(tmp_path, radial), 50)
    assert sampled(small(tmp_path, radial, exempt=["45-99"]), 50).secure.any()
    assert sampled(small(tmp_path, radial, islanding_outages=False), 50).secure.any()


def test_the_limits_to_blame_are_enough_to_leave_no_dispatch():
    task = bundled(line_limit_mw=900)
    heavy = scaled(task, 1.25)
    blamed = set(re.findall(r"\d+-\d+", task.blame(heavy)))
    others = [name for name in (*task.system.branches, "23-36") if name not in blamed]
    assert 0 < len(blamed) < 10
    only = bundled(line_limit_mw=900, exempt=tuple(others))
    assert np.isnan(Oracle(only).least_cost(heavy.to_numpy()[0], PRICES))


def test_a_case_without_costs_can_be_labelled_and_asks_for_them_to_decide(tmp_path):
    task = small(tmp_path, SMALL[: SMALL.index("mpc.gencost")])
    rows = sampled(small(tmp_path), 20)
    assert task.simulator.simulate(rows).secure.tolist() == rows.secure.tolist()
    with pytest.raises(InputError, match=r"task\.generators\.20_1\.cost_per_mwh"):
        task.problem()


def test_a_falling_price_is_refused(tmp_path):
    with pytest.raises(InputError, match="price of generator 20_1 falls"):
        small(tmp_path, SMALL.replace("1800", "700")).problem()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exempt": ["10-99"]}, "task.exempt: .* no branch 10-99"),
        ({"branch_limits_mw": {"line 4": 5}}, "task.branch_limits_mw: 'line 4' is not a branch"),
        ({"generators": {20: {"max_mw": 5}}}, "no generator 20 in service. It has 10, 20_1, 20_2"),
        ({"generators": {"20_1": {"max_mw": 5}}}, "min_mw 10 above max_mw 5"),
    ],
)
def test_settings_that_do_not_fit_the_network_are_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        small(tmp_path, **settings)
