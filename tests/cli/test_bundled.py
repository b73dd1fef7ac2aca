"""Every command that takes a study or its policy, on every bundled study."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import orchestrator
from orchestrator.contract.task import capabilities
from orchestrator.settings.loading import bundled, load_study
from orchestrator.settings.registry import build_task
from tests.runtime.processes import slow

NAMES = list(dict(bundled()))
_FEW = {"learn.trials": 0, "refine.rounds": 0, "certify.instances": 4, "certify.attempts": 1}
_LVDC = {
    "learn": {"trials": 0, "params": {"n_estimators": 4}},
    "task.learn_surplus": False,
    "task.boxes": {"margin": 0.0, "samples": 20, "work": 0.1, "rounds": 1},
    "task.paper": {"milp_trees": 2, "work": 0.1},
}
_MICROGRID = {"task.strategy": "sensitivity", "task.compare": [], "task.unseen.compare": []}
SMALL = {
    "n1_dispatch": _FEW | {"data.samples": 300, "margin.value": 0.01},
    "lvdc": _FEW | _LVDC | {"data.samples": 600, "margin.value": 0.01},
    "load_shedding": _FEW | {"data.samples": 500, "task.dispatches.keep": 5},
    "microgrid": _MICROGRID | {"certify.instances": 1},
    "small_signal": {
        "budget.simulations": 60,
        "certify.instances": 4,
        "task.comparison.instances": 2,
    },
    "custom": {"budget.simulations": 120, "certify.instances": 4, "certify.attempts": 1},
    "ac_dispatch": {"budget.simulations": 560, "certify.instances": 4},
}


def a_point(task):
    """The middle of the ranges, or else the first that the task would learn from."""
    if task.ranges.names:
        point = pd.DataFrame([task.ranges.centre], columns=task.ranges.names)
        return point.assign(**dict.fromkeys(task.call_plan.unknowns, 0.0))
    if task.call_plan.schedules and not task.features.columns:
        return pd.DataFrame(0.0, [0], task.simulator.inputs)
    return next(task.sample(20, np.random.default_rng(0)))[:1]


@pytest.mark.parametrize("name", NAMES)
def test_the_commands_on_a_study_work(command, name):
    Path("sweep.yaml").write_text(f"study: {name}\nseeds: [7]")
    assert json.loads(command("sweep", "sweep.yaml", "--dry-run", "--json").out)[0]["error"] == ""
    assert "Method: " in command("check", name).out
    task = build_task(load_study(name).task)
    (point := a_point(task)).to_parquet("in.parquet")
    result = command(
        "label", name, "--points=in.parquet", "--out=a.csv", "--set=engine.kind=inline"
    )
    assert result.status == 0, result
    labels, direct = pd.read_csv("a.csv"), task.simulator.simulate(point)
    outputs = {name: name.partition("[")[0] for name in labels}  # a vector has many columns
    kinds = task.simulator.outputs
    assert labels["outcome"][0] == "ok" and set(kinds) <= set(outputs.values()) | set(labels)
    numbers = [n for n in labels if kinds.get(n, kinds.get(outputs[n], str)) is not str]
    np.testing.assert_allclose(labels[numbers].astype(float), direct[numbers].astype(float))


@slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", NAMES)
def test_the_commands_on_a_policy_work(command, name):
    changes = SMALL[load_study(name).task.kind] | {"engine.kind": "inline"}
    words = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    assert command("run", name, *words, "--out=out").status == 3  # on too few instances
    task, rng = orchestrator.load_policy("out").task, np.random.default_rng(0)
    table = task.draw_instances(1, rng)[0] if task.call_plan.schedules else task.instances(2, rng)
    table.to_csv("in.csv", index=False)
    assert command("decide", "out", "--instances=in.csv", "--out=a.csv").status == 3
    assert set(pd.read_csv("a.csv")["status"]) == {"uncertified"}
    for line in ("decide --out=b.csv --verify", "decide --out=c.csv --uncertified", "audit"):
        result = command(*line.split(), "out", "--instances=in.csv")
        assert result.status in (0, 3), result
    known = table.iloc[0].drop(task.call_plan.unknowns)
    fixed = [f"--fix={key}={value}" for key, value in known.items()]
    fixed = fixed if capabilities(task).has_problem else []
    result = command("export", "out", "--out=a.lp", "--uncertified", *fixed)
    assert result.status == 0 or "no learned constraint" in result.err, result
