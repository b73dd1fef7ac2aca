from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.small_signal.paper.comparison import price_draws

import orchestrator

QUICK = {
    "engine.kind": "inline",
    "task.outputs": "verdict",
    "task.comparison": {"instances": 4, "seed": 1, "margins": [0]},
    "data.samples": 400,
    "learn.trials": 0,
    "learn.params": {"layers": 2, "width": 14, "sparsity": 0.4, "epochs": 1000},
    "refine": {"rounds": 3, "instances": 8, "neighbours": 9},
    "margin.value": 4,
    "certify.instances": 4,
}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    home = tmp_path_factory.mktemp("small_signal")
    return orchestrator.run("small-signal-case14", overrides=QUICK, home=home, out=home / "out")


@pytest.fixture(scope="module")
def decisions(summary):
    return pd.read_parquet(Path(summary.output, "decisions.parquet"))


def test_the_compared_draws_are_a_latin_hypercube_drawn_bus_by_bus(task):
    draws, rng = price_draws(task), np.random.default_rng(0)
    assert list(draws) == [f"price_{bus}_per_mwh" for bus in (1, 2, 3, 6, 8)]
    for column in draws:
        assert list(draws[column]) == list(5 + 15 * (rng.permutation(125) + rng.random(125)) / 125)


def test_the_published_decisions_are_the_policys_own_in_order(summary, decisions):
    policy = orchestrator.load_policy(summary.output)
    published = decisions[decisions["method"] == "network"]
    again = policy.decide(price_draws(policy.task), uncertified=True)
    columns = [*policy.instance_columns, *policy.task.simulator.inputs, "cost"]
    np.testing.assert_array_equal(published[columns], again[columns])


def test_the_certificate_covers_the_range_of_prices_and_no_more(summary):
    policy = orchestrator.load_policy(summary.output)
    prices = pd.DataFrame({name: [5, 20, 4.99, 20.01] for name in policy.task.instance_columns})
    assert policy.in_range(prices).tolist() == [True, True, False, False]


def test_each_methods_results_follow_from_the_simulator(task, summary, decisions):
    labels = task.simulator.simulate(decisions)
    assert list(decisions["verified"]) == list(labels["secure"])
    outputs = np.column_stack([labels["slack_mw"], decisions[list(task.simulator.inputs)]])
    costs = (decisions[list(task.instance_columns)] * outputs).sum(axis=1)
    means = costs.groupby(decisions["method"]).mean()
    for method in ("network", "intact_optimum", "n1_optimum", "best_secure"):
        assert summary.results[method]["mean_cost"] == pytest.approx(means[method])
    assert means["intact_optimum"] < means["n1_optimum"] <= means["best_secure"]
    assert means["network_sweep"] < means["network"] < 1.05 * means["best_secure"]
    assert summary.results["best_secure"]["secure"] == 4
    assert summary.results["plain_network_0"]["undecided"] == 0


def test_the_report_has_the_papers_table_and_figures(summary):
    report = Path(summary.output, "report.html").read_text()
    for part in ("Table I of", "Figure 3 of", "Figure 4 of", "N-1 optimum", "Before refinement"):
        assert part in report
