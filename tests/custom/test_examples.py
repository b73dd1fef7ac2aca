"""Runs what `init` writes, the examples folder, and the examples of docs/your-own-study.md."""

import json
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import orchestrator
from orchestrator.cli import main
from orchestrator.labelling.simulation import label_directly
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from tests.custom.studies import study

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "your-own-study.md").read_text(encoding="utf-8")


def block(language, holding):
    found = re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
    return next(text for text in found if holding in text)


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, tmp_path_factory, monkeypatch):
    # One home for all, since a new MLflow database takes seconds.
    monkeypatch.setenv("ORCHESTRATOR_HOME", str(tmp_path_factory.getbasetemp() / "examples-home"))
    monkeypatch.chdir(tmp_path)


def test_three_commands_lead_from_nothing_to_certified_decisions(capfd):
    init, run, decide = (shlex.split(line)[1:] for line in block("sh", "init").splitlines())
    assert command(*init) == 0
    written = yaml.safe_load(Path("mine/study.yaml").read_text())
    assert written["task"] == yaml.safe_load(block("yaml", "kind: custom"))["task"]
    source = Path("mine/simulator.py").rename("kept.py").read_text()
    Path("mine/simulator.py").write_text(f"{source}\nprint('loaded')")
    capfd.readouterr()
    assert command(*run, "--json") == 0
    summary = json.loads(capfd.readouterr().out)
    assert summary["certificate"]["failure_rate_bound"] <= 0.01
    assert summary["simulations"]["learning"] <= 100 and summary["surrogate"]["binaries"] == 0

    Path("mine/simulator.py").unlink()  # the policy has its own copy
    assert command(*decide) == 0
    simulate = runpy.run_path("kept.py")["simulate"]
    made = pd.read_csv("mine/decisions.csv")
    assert made.eval("import_mw + gas_mw + diesel_mw - town_mw - village_mw").abs().max() < 1e-6
    inputs = made[["gas_mw", "diesel_mw", "town_mw", "village_mw"]].to_numpy()
    voltages = np.array([simulate(*row)["voltage_pu"] for row in inputs])
    assert (voltages >= 0.95).all()
    assert (voltages[1:] < 0.953).all()  # local generation is bought only up to the limit


def test_init_writes_nothing_beside_a_file_that_it_would_overwrite(capfd):
    Path("simulator.py").write_text("mine")
    assert (command("init", "."), command("init", "simulator.py/below")) == (2, 2)
    assert "already has simulator.py" in capfd.readouterr().err
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [
        ("simulator.py", "mine")
    ]


def test_the_documented_model_is_sampled_within_its_own_constraints():
    command("init", ".")
    Path("model.py").write_text(block("python", "# model.py"))
    task = check(load_study("study.yaml", ["task.minimise=null", "task.model=model.py:build"]))
    diesel = next(task.sample(60, np.random.default_rng(0)))["diesel_mw"]
    assert (diesel < 1e-6).any()
    assert not diesel.between(1e-6, 0.5 - 1e-6).any()


def test_one_maximised_decision_is_confirmed_near_the_optimum_and_not_certified(tmp_path):
    disc = "def simulate(x, y):\n    return x * x + y * y"
    changes = {"engine.kind": "inline", "data.samples": 100, "refine.rounds": 3}
    summary = orchestrator.run(study(tmp_path, disc, maximise="3 * x + 4 * y"), overrides=changes)
    assert (summary.met, summary.certificate) == (True, None)
    assert "no failure rate" in summary.verdict
    x, y = summary.results["decision"].values()
    assert x * x + y * y <= 1
    assert summary.results["objective"] == pytest.approx(3 * x + 4 * y)
    assert summary.results["objective"] > 0.97 * 5


def test_the_pandapower_example_accepts_little_infeed_and_rejects_much():
    task = check(load_study(ROOT / "examples" / "pandapower"))
    points = pd.DataFrame({"solar_6_mw": [1, 8], "solar_11_mw": [1, 8], "load_share": 0.5})
    assert task.target.accepted(label_directly(task.simulator, points)).tolist() == [True, False]


def test_the_program_example_agrees_with_the_equal_area_criterion(tmp_path):
    shutil.copytree(ROOT / "examples" / "program", tmp_path / "copy")
    task = check(load_study("copy"))
    points = next(task.sample(300, np.random.default_rng(0)))
    power, peak = points["power_pu"], points["excitation_pu"] / 0.6
    start = np.arcsin(power / peak)
    critical = np.arccos((np.pi - 2 * start) * np.sin(start) - np.cos(start))
    spare_s = np.sqrt(4 * 5 * (critical - start) / (100 * np.pi * power)) - points["clearing_s"]
    accepted = task.target.accepted(label_directly(task.simulator, points))
    assert 0.2 < accepted.mean() < 0.9
    assert (accepted == (spare_s > 0))[spare_s.abs() > 1e-3].all()


def test_on_the_bundled_street_some_exports_lift_a_voltage_more_than_all():
    task = check(load_study("envelopes"))
    homes = pd.read_csv(ROOT / "configs/street/homes.csv")
    uses = [homes["phase"] > 0, homes["phase"] == 1, homes["phase"] > 0]
    points = pd.DataFrame(3.0 * np.array(uses), columns=[f"export_kw[{h}]" for h in homes["home"]])
    points = points.assign(load_kw=0.6, grid_pu=1.04, **dict.fromkeys(task.call_plan.unknowns, 0.0))
    labels = task.simulator.simulate(points)
    assert task.target.accepted(labels.assign(outcome="ok")).tolist() == [True, False, True]
    assert labels.iloc[0].equals(labels.iloc[2])  # whatever was solved before


def test_the_bundled_day_of_forecasts_lies_within_the_certified_ranges():
    day, instances = (
        pd.read_csv(ROOT / "configs/street/tomorrow.csv"),
        load_study("envelopes").task.instances,
    )
    assert len(day) == 48
    assert all(day[name].between(item.low, item.high).all() for name, item in instances.items())


def test_the_documented_vectors_reach_the_simulator_as_described():
    Path("units.csv").write_text("unit,max_mw,cost_per_mwh\ngas,60,70\nhydro,50,10\n")
    Path("grid.py").write_text("def run(gen_mw, tap, load_mw):\n    return gen_mw['gas'] + tap[1]")
    task = {"kind": "custom", "simulator": {"function": "grid.py:run"}, "accept": "flow <= 50"}
    content = {"name": "vectors", "task": task | yaml.safe_load(block("yaml", "units.csv"))}
    Path("study.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    built = check(load_study("study.yaml"))
    points = next(built.sample(20, np.random.default_rng(0)))
    assert (points["gen_mw[gas]"] >= points["load_mw[mill]"] - 1e-6).all()
    flows = label_directly(built.simulator, points)["flow"]
    np.testing.assert_allclose(flows, points["gen_mw[gas]"] + points["tap[1]"])


def test_the_documented_network_settings_are_valid(tmp_path):
    loaded = load_study(study(tmp_path), yaml.safe_load(block("yaml", "mlp")))
    assert check(loaded).simulator.inputs == ("x", "y")
    assert (loaded.learn.model, loaded.refine.cuts) == ("mlp", 0)


def test_the_documented_table_study_is_valid():
    Path("rows.csv").write_text("tau1,p1,stab,stabf\n1,2,-1,stable\n3,4,1,unstable\n")
    Path("table.yaml").write_text(block("yaml", "kind: table"))
    assert check(load_study("table.yaml")).instance_columns == ("tau1",)


def test_another_package_adds_a_task_through_its_entry_point(tmp_path, monkeypatch):
    (about := tmp_path / "site" / "reserve_task-1.dist-info").mkdir(parents=True)
    (about.parent / "reserve_task.py").write_text(block("python", "# reserve_task.py"))
    ((group, points),) = tomllib.loads(block("toml", "entry"))["project"]["entry-points"].items()
    (about / "METADATA").write_text("Name: reserve-task\nVersion: 1\n")
    (about / "entry_points.txt").write_text(f"[{group}]\nreserve = {points['reserve']}\n")
    monkeypatch.syspath_prepend(about.parent)
    content = {"name": "theirs", "task": {"kind": "reserve", "share": 0.4}}
    quick = {"engine.kind": "inline", "learn.trials": 0, "margin.value": 1e-3, "solve.batch": 500}
    summary = orchestrator.run(content, overrides={**quick, "promote.enabled": False})
    made = orchestrator.load_policy(summary.output).decide(pd.DataFrame({"infeed_mw": [50]}))
    assert summary.certificate.met
    assert 20 <= made["reserve_mw"][0] < 20.5
