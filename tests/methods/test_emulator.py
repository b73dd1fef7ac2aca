"""Studies on a budget, against optima that are known in closed form or by brute force."""

import json
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import orchestrator
from orchestrator import InputError
from orchestrator.cli import main
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

DISC = """
def simulate(x, y, radius):
    with open(CALLS, "a") as calls:
        calls.write(".")
    if x + y > 1.8:
        return {"converged": False}
    reach = {"disc": (x * x + y * y) / radius**2, "side": x / 5}
    return {"converged": True, "reach": reach, "loss": 0.1 * (x * x + y * y)}
"""
TASK = {
    "accept": "converged and reach <= 1",
    "decisions": {"x": [0, 1], "y": [0, 1]},
    "instances": {"radius": [0.6, 0.9]},
    "maximise": "3 * x + 4 * y - loss",
}
RADII = pd.DataFrame({"radius": np.linspace(0.61, 0.89, 8)})
BEST = 5 * RADII["radius"] - 0.1 * RADII["radius"] ** 2


def write(folder, source=DISC, budget=60, **task):
    head = f"CALLS = {str(folder / 'calls')!r}\n"
    (folder / "sim.py").write_text(head + textwrap.dedent(source))
    task = {"kind": "custom", "simulator": {"function": "sim.py:simulate"}, **TASK, **task}
    content = {
        "name": folder.name,
        "task": {key: value for key, value in task.items() if value is not None},
        "budget": {"simulations": budget},
        "certify": {"max_failure_rate": 0.05},
        "engine": {"kind": "inline"},
    }
    (folder / "study.yaml").write_text(json.dumps(content))
    return folder / "study.yaml"


def calls(folder):
    return len((folder / "calls").read_text())


@pytest.fixture(scope="module")
def disc(tmp_path_factory, home):
    folder = tmp_path_factory.mktemp("disc")
    summary = orchestrator.run(write(folder), home=home)
    return folder, summary, calls(folder)


def test_a_convex_region_gets_one_linear_program_near_the_optimum(disc):
    _, summary, made = disc
    counts = summary.simulations
    assert summary.certificate.met and summary.surrogate["binaries"] == 0
    assert counts.learning <= 60 and made == counts.learning + counts.certification
    decisions = orchestrator.load_policy(summary.output).decide(RADII)
    assert (np.hypot(decisions["x"], decisions["y"]) <= RADII["radius"]).all()
    assert decisions["objective"].to_numpy() == pytest.approx(BEST, rel=3e-3)


def test_the_report_names_the_limit_that_binds_with_its_price(disc):
    _, summary, _ = disc
    (limit,) = summary.results["limits"]
    assert (limit["limit"], limit["binding_percent"]) == ("reach[disc] <= 1", 100)
    assert limit["price"] == pytest.approx(2.5 * 0.75 - 0.1 * 0.75**2, rel=0.05)
    page = Path(summary.output, "report.html").read_text()
    assert "reach[disc] &lt;= 1" in page and "no exact reference" in page


def test_verifying_gives_the_simulated_cost_and_corrects_a_model_that_is_off(disc, tmp_path):
    policy = orchestrator.load_policy(disc[1].output)
    checked = policy.decide(RADII, verify=True)
    assert (checked["simulations"] == 1).all()
    assert checked["objective"].to_numpy() == pytest.approx(
        checked.eval("3*x + 4*y - loss"), abs=1e-9
    )

    policy.save(tmp_path)
    (source,) = tmp_path.rglob("sim.py")
    source.write_text(source.read_text().replace("/ radius**2", "/ radius**2 + 0.05"))
    checked = orchestrator.load_policy(tmp_path).decide(RADII, verify=True)
    assert checked["verified"].all() and checked["simulations"].between(2, 3).all()
    assert checked["reach[disc]"].between(0.98, 1).all()


def test_later_runs_go_on_from_the_stored_labels(disc, home):
    folder, first, _ = disc
    before = calls(folder)
    again = orchestrator.run(folder, home=home)
    assert calls(folder) == before + 8 and again.results == first.results

    tighter = orchestrator.run(
        folder, home=home, overrides={"task.accept": "converged and reach <= 0.9"}
    )
    counts = tighter.simulations
    assert tighter.met and counts.learning <= 60 and counts.cached >= 30
    assert calls(folder) - before - 2 * 8 == counts.new <= 30 + counts.certification

    # This one faces a champion, which must cost no simulation either.
    before = calls(folder)
    counts = orchestrator.run(folder, home=home, overrides={"budget.simulations": 90}).simulations
    assert counts.cached >= first.simulations.learning and counts.learning <= 90
    assert calls(folder) - before == counts.new + counts.rechecked


def test_ray_gives_the_decisions_of_the_inline_engine(disc, tmp_path):
    folder, inline, _ = disc
    ray = orchestrator.run(folder, home=tmp_path, overrides={"engine.kind": "ray"})
    ours, theirs = (pd.read_parquet(Path(s.output, "decisions.parquet")) for s in (inline, ray))
    pd.testing.assert_frame_equal(ours, theirs)


def test_earlier_rows_cost_nothing_and_stay_out_of_the_policy(tmp_path, home):
    x, y, radius = np.random.default_rng(0).uniform([0, 0, 0.6], [0.9, 0.9, 0.9], (50, 3)).T
    rows = {"x": x, "y": y, "radius": radius, "converged": True, "loss": 0.1 * (x * x + y * y)}
    rows |= {"reach[disc]": (x * x + y * y) / radius**2, "reach[side]": x / 5}
    pd.DataFrame(rows).to_csv(tmp_path / "rows.csv", index=False)
    summary = orchestrator.run(write(tmp_path, budget=12, labels="rows.csv"), home=home)
    assert summary.met and summary.simulations.learning <= 12
    assert not list(Path(summary.output).rglob("rows.csv"))
    made = orchestrator.load_policy(summary.output).decide(RADII)
    assert made["objective"].to_numpy() == pytest.approx(BEST, rel=0.01)


def test_a_region_in_two_parts_gets_binaries(tmp_path, home):
    source = (
        "def simulate(x, y, level):\n    return y - level - 4 * ((x - 0.5) ** 2 - 0.1) ** 2 * 5"
    )
    instances = {"level": [0.1, 0.3], "price": {"low": -0.3, "high": 0.3, "simulated": False}}
    task = {"accept": "above >= 0", "maximise": None, "minimise": "price * x + y"}
    summary = orchestrator.run(write(tmp_path, source, 100, instances=instances, **task), home=home)
    assert summary.met and summary.surrogate["binaries"] >= 2
    made = orchestrator.load_policy(summary.output).decide(
        pd.DataFrame({"level": 0.2, "price": [-0.2, 0.2]})
    )
    x = np.linspace(0, 1, 2001)
    best = [np.min(price * x + 0.2 + 20 * ((x - 0.5) ** 2 - 0.1) ** 2) for price in (-0.2, 0.2)]
    assert made["cost"].to_numpy() == pytest.approx(best, abs=3e-3)


MODEL = """
import pyomo.environ as pyo

def simulate(x, y, load):
    return {"flow": (x + 0.5 * y) ** 2, "loss": 0.2 * x * x}

def build():
    m = pyo.ConcreteModel()
    m.x, m.y, m.load_mw, m.loss = pyo.Var(), pyo.Var(), pyo.Var(), pyo.Var()
    m.bought = pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.x + m.y + m.bought == m.load_mw)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y + 5 * m.bought + m.loss)
    return m
""".replace("y, load)", "y, load_mw)")


def test_a_pyomo_model_with_an_integer_and_an_output_meets_brute_force(tmp_path, home):
    task = {
        "simulator": {"function": "sim.py:simulate", "outputs": {"loss": "float"}},
        "accept": "flow <= 4",
        "decisions": {"x": [0, 3], "y": {"low": 0, "high": 3, "integer": True}},
        "instances": {"load_mw": [2, 4]},
    }
    path = write(tmp_path, MODEL, 40, maximise=None, model="sim.py:build", **task)
    summary, loads = orchestrator.run(path, home=home), np.array([2.2, 2.9, 3.8])
    made = orchestrator.load_policy(summary.output).decide(pd.DataFrame({"load_mw": loads}), True)
    y = np.arange(3.0 + 1)[:, None]
    x = np.minimum(2 - y / 2, loads - y)
    costs = np.where(x >= 0, x + 2 * y + 5 * (loads - x - y) + 0.2 * x * x, np.inf)
    assert summary.met and made["y"].tolist() == costs.argmin(axis=0).tolist()
    assert made["cost"].to_numpy() == pytest.approx(costs.min(axis=0), rel=2e-3)


def test_a_yes_or_no_needs_no_learner(tmp_path, home):
    source = "def simulate(x, y, radius):\n    return x * x + y * y <= radius**2"
    summary = orchestrator.run(
        write(tmp_path, source, 300, accept="inside", maximise="3*x + 4*y"), home=home
    )
    made = orchestrator.load_policy(summary.output).decide(RADII, verify=True)
    assert summary.met and made["verified"].all()
    assert (made["objective"] > 0.95 * 5 * RADII["radius"]).all()


@pytest.mark.parametrize("accept", ["converged and reach <= -1", "not converged and reach <= 9"])
def test_a_study_that_cannot_succeed_ends_with_a_verdict_and_stops_certifying(
    tmp_path, home, accept
):
    source = DISC.replace("> 1.8", "> 9")
    summary = orchestrator.run(write(tmp_path, source, 24, accept=accept), home=home)
    assert not summary.met and "accepted no point" in summary.verdict
    assert calls(tmp_path) <= 24 + 4 and summary.certificate.failure_rate_bound == 1
    made = orchestrator.load_policy(summary.output).decide(RADII, uncertified=True)
    assert (made["status"] == "infeasible").all()


def test_where_nothing_binds_the_policy_is_the_plain_optimum(tmp_path, home):
    source = DISC.replace("> 1.8", "> 9")
    summary = orchestrator.run(write(tmp_path, source, 200, accept="reach <= 50"), home=home)
    assert (
        summary.met and summary.simulations.learning < 100 and "No limit binds" in summary.verdict
    )
    assert (orchestrator.load_policy(summary.output).decide(RADII)[["x", "y"]] == 1).all(axis=None)


def test_a_large_budget_overlaps_fitting_and_loses_no_point_that_it_paid_for(tmp_path, home):
    summary = orchestrator.run(write(tmp_path, budget=400), home=home)
    counts = summary.simulations
    assert summary.met and calls(tmp_path) == counts.learning + counts.certification
    assert f"{counts.learning} " in Path(summary.output, "report.html").read_text()
    decisions = orchestrator.load_policy(summary.output).decide(RADII)
    assert counts.learning < 400 and decisions["objective"].to_numpy() == pytest.approx(BEST, 3e-3)


def test_one_decision_is_confirmed(tmp_path, home):
    source = "def simulate(x, y):\n    return x * x + y * y"
    path = write(tmp_path, source, 40, accept="r <= 1", instances=None, maximise="3*x + 4*y")
    summary = orchestrator.run(path, home=home)
    assert summary.met and summary.certificate is None
    assert 4.99 < summary.results["objective"] <= 5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"budget": 9}, "9 is too small for 3 simulated inputs. It takes at least 16"),
        ({"maximise": "x - heat"}, "heat"),
        ({"source": DISC.replace('{"disc"', '{f"n{x > 0.5}"')}, "reach"),
    ],
)
def test_bad_input_is_refused_before_the_budget_is_spent(tmp_path, home, change, cause):
    (tmp_path / "calls").touch()
    with pytest.raises(InputError, match=cause):
        orchestrator.run(write(tmp_path, **change), home=home)
    assert calls(tmp_path) <= 10


def test_a_task_that_measures_nothing_refuses_a_budget():
    with pytest.raises(InputError, match=r"engine\.max_simulations"):
        check(load_study("lvdc-2d", ["budget.simulations=100"]))


def test_a_budget_is_the_default_unless_a_learner_is_set_up(tmp_path):
    path = write(tmp_path)
    assert load_study(path, {"budget": {}}).budget.simulations == 200
    assert load_study(path, {"budget": {}, "task.accept": "converged"}).budget.simulations == 2000
    learner = load_study(path, {"budget": {}, "task.maximise": "x", "learn.model": "forest"})
    assert (learner.budget.simulations, learner.data.samples) == (None, 600)
    assert load_study(path, {"certify.instances": 60}).certify.attempts == 1


def test_check_prints_the_bill(tmp_path, capfd):
    with pytest.raises(SystemExit):
        main(["check", str(write(tmp_path))])
    # 0.95 ** 80 is the first power below 0.05 / 3.
    assert "at most 123 simulations: 60 to learn, and 63 to certify" in capfd.readouterr().out


def test_limits_that_the_ranges_imply_leave_a_policy_without_planes(tmp_path, home):
    source = "def simulate(x, y, radius):\n    return {'reach': (x + y) / 9 + radius / 9}"
    study = write(tmp_path, source, 24, accept="reach <= 1", maximise="x + y")
    summary = orchestrator.run(study, home=home)
    assert summary.met and summary.surrogate["planes"] == 0
    decisions = orchestrator.load_policy(summary.output).decide(RADII, verify=True)
    assert decisions["objective"].to_numpy() == pytest.approx(2) and decisions["verified"].all()
