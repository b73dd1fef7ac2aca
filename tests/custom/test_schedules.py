"""Periods, scenarios and history, against linear programs of the true limits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import orchestrator
from orchestrator import InputError
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

BATTERY = """
import pyomo.environ as pyo

def simulate(charge, load):
    return {"loading": (load + charge) ** 2 / 9}

def build():
    m, hours = pyo.ConcreteModel(), range(4)
    m.charge, m.price = pyo.Var(hours), pyo.Param(hours, mutable=True)
    levels = [sum(m.charge[h] for h in range(t + 1)) for t in hours]
    m.stored = pyo.Constraint(hours, rule=lambda m, t: (0, levels[t], 3))
    m.cost = pyo.Objective(expr=10 + sum(m.price[t] * m.charge[t] for t in hours))
    return m
"""
DAY = {
    "accept": "loading <= 1",
    "decisions": {"charge": [-1.5, 1.5]},
    "instances": {"load": None, "price": {"simulated": False}},
    "model": "sim.py:build",
    "periods": 4,
    "history": "days.csv",
}
LINES = """
SHARES = {"none": (0.3, 0.3), "north": (1.0, 0.2), "south": (0.2, 1.0), "spur": (0.3, 0.35)}

def simulate(x, y, load, outage):
    a, b = SHARES[outage]
    return {"loading": [(a * x + b * y + 0.1 * load) ** 2, 0.1 * x]}
"""


def days(count, seed=0):
    rng = np.random.default_rng(seed)
    load = rng.uniform(1.6, 2.6, (count, 4))
    price = np.array([1, 2, 5, 4]) + rng.uniform(-0.4, 0.4, (count, 4))
    return pd.DataFrame(
        {"period": np.tile(range(4), count), "load": load.ravel(), "price": price.ravel()}
    )


def write(folder, source, task, **sections):
    (folder / "sim.py").write_text(source)
    task = {"kind": "custom", "simulator": {"function": "sim.py:simulate"}, **task}
    content = {"name": folder.name, "task": task, "budget": {"simulations": 60}}
    content |= {"certify": {"max_failure_rate": 0.1}, "engine": {"kind": "inline"}, **sections}
    (folder / "study.yaml").write_text(json.dumps(content))
    return folder / "study.yaml"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


def test_days_from_a_history_are_certified_whole_and_decided_at_the_optimum(tmp_path, home):
    (history := days(100)).to_csv(tmp_path / "days.csv", index=False)
    summary = orchestrator.run(write(tmp_path, BATTERY, DAY), home=home)
    assert summary.met and summary.certificate.instances == 29
    assert summary.simulations.certification == 4 * 29 and "any of them" in summary.verdict
    certified = pd.read_parquet(Path(summary.output, "decisions.parquet"))
    latest = history["load"].tail(4 * 33).to_numpy().round(9).reshape(-1, 4).tolist()
    assert all(day in latest for day in certified["load"].round(9).values.reshape(-1, 4).tolist())
    assert not list(Path(summary.output).rglob("days.csv"))

    policy, fresh = orchestrator.load_policy(summary.output), days(3, seed=1)
    made = policy.decide(fresh.assign(note="mine"), verify=True)
    assert made["verified"].all() and (made["note"] == "mine").all()
    assert made["period"].tolist() == fresh["period"].tolist()
    stored = np.tril(np.ones((4, 4)))
    for _, day in made.groupby("instance"):
        bounds = [(-1.5, min(1.5, 3 - load)) for load in day["load"]]
        best = linprog(day["price"], np.vstack([stored, -stored]), [3] * 4 + [0] * 4, bounds=bounds)
        assert day["cost"].sum() == pytest.approx(10 + best.fun, abs=0.02)
        assert day["loading"].to_numpy() == pytest.approx((day["load"] + day["charge"]) ** 2 / 9)
    with pytest.raises(InputError, match="row 2: period is 2, and 1 is due"):
        policy.decide(fresh.drop(index=1))


def test_every_scenario_holds_and_one_that_never_binds_costs_little(tmp_path, home):
    task = {
        "accept": "loading <= 1",
        "decisions": {"x": [0, 1], "y": [0, 1]},
        "instances": {"load": [0, 2]},
        "maximise": "x + y",
        "scenarios": {"outage": ["none", "north", "south", "spur"]},
    }
    source = LINES.replace(
        "    a, b", f"    print(outage, file=open({str(tmp_path / 'log')!r}, 'a'))\n    a, b"
    )
    summary = orchestrator.run(write(tmp_path, source, task, budget={"simulations": 90}), home=home)
    counts = summary.simulations
    assert summary.met and counts.certification == 4 * summary.certificate.instances
    learnt = pd.Series((tmp_path / "log").read_text().split()[: counts.learning]).value_counts()
    assert (
        counts.learning <= 90
        and learnt[["north", "south"]].sum() > 1.3 * learnt[["none", "spur"]].sum()
    )
    assert {limit["limit"] for limit in summary.results["limits"]} == {
        f"loading[0] (outage={side}) <= 1" for side in ("north", "south")
    }
    made = orchestrator.load_policy(summary.output).decide(pd.DataFrame({"load": [0.5, 1.5]}), True)
    assert made["verified"].all() and (made["simulations"] == 4).all()
    assert made["objective"].to_numpy() == pytest.approx((1 - 0.1 * made["load"]) / 0.6, rel=0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"periods": 3}, "row 4: period is 3, and 0 is due"),
        (
            {"instances": {"load": [0, 2], "price": [0, 9]}},
            r"days.csv, row \d+: load is .* outside",
        ),
        ({"instances": ["load", "wind"]}, "wind"),
        ({"held_out": 10}, "too few to hold out 10"),
        ({"scenarios": {"load": [1, 2]}}, "is taken"),
        ({"decisions": {"charge": [0, 1], "flow": [0, 1]}}, "'flow', with the index 0 to 3"),
    ],
)
def test_a_mistake_is_named(tmp_path, change, cause):
    days(10).to_csv(tmp_path / "days.csv", index=False)
    with pytest.raises(InputError, match=cause):
        check(load_study(write(tmp_path, BATTERY, DAY | change)))
