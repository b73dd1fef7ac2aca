from itertools import product

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.table.findings import widest_margins
from sklearn.datasets import make_friedman1

import orchestrator
from orchestrator import InputError
from orchestrator.learning.training import Recipe, score
from orchestrator.runtime.asking import answer
from orchestrator.sections import SolveSettings
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

FEATURES = ["Load (MW)", "weight"]


def table():
    load, weight = (np.random.default_rng(0).random((400, 2)) * [100, 1]).T
    state = np.where(load / 100 + 0.5 * weight < 0.7, "Stable ", "unstable")
    return pd.DataFrame({"site": "a", "Load (MW)": load, "weight": weight, "outcome": state})


def study(folder, rows=None, **task):
    (table() if rows is None else rows).to_csv(folder / "rows.csv", index=False)
    base = {"path": folder / "rows.csv", "label": "Outcome", "accept": "stable", "ignore": ["site"]}
    return {"name": "mine", "task": {"kind": "table", **base, **task}, "engine": {"kind": "inline"}}


def fitted(folder, model, rows=None, **settings):
    task = check(load_study(study(folder, rows, **settings)))
    rows = answer(task.sample(0, None), None)
    return task, Recipe(task.features, task.target, model, {}, 0).fit(rows)


def accepts(constraint, points):
    return constraint.surrogate.predict(np.asarray(points, dtype=float)).astype(bool)


def test_a_run_publishes_a_policy_that_needs_no_table_and_claims_nothing(tmp_path):
    content = {**study(tmp_path, regions=["volume"], examples=3), "learn": {"trials": 0}}
    summary = orchestrator.run(content, home=tmp_path / "home", out=tmp_path / "out")
    assert summary.certificate is None
    assert "Nothing was checked on a simulator" in (tmp_path / "out/report.html").read_text()
    assert (summary.results["rows"], summary.simulations.new) == (400, 0)
    assert summary.surrogate["accuracy"] > 0.9
    # The largest box under the line load + 0.5 weight = 0.7 holds 0.245 of the square.
    assert summary.results["volume"]["value"] == pytest.approx(0.245, abs=0.05)
    assert pd.read_parquet(tmp_path / "out/decisions.parquet")["verified"].tolist() == [False] * 3

    (tmp_path / "rows.csv").unlink()
    assert not list((tmp_path / "out/policy").rglob("*.csv"))
    policy = orchestrator.load_policy(tmp_path / "out")
    given = pd.DataFrame({"id": list("abc"), "weight": 0.4, "load_mw": [10, 90, 500]})
    made = policy.decide(given)
    assert made["id"].tolist() == list("abc")
    assert made["in_range"].tolist() == [True, True, False]
    assert made.loc[0, [*FEATURES, "cost"]].tolist() == [10, 0.4, 0]
    assert made["cost"][1] == pytest.approx(0.4, abs=0.08)
    assert accepts(policy.constraint, made[FEATURES]).all()
    with pytest.raises(InputError, match="no simulator"):
        policy.decide(given, verify=True)


@pytest.mark.parametrize(
    ("model", "norm"), [("forest", 1), ("tree", 2), ("linear", 1), ("linear", "inf")]
)
def test_no_accepted_point_of_a_fine_grid_is_nearer(tmp_path, model, norm):
    task, constraint = fitted(tmp_path, model, norm=norm)
    starts = pd.DataFrame([[90.0, 0.9], [60.0, 0.5]], columns=FEATURES)
    made = task.decider(constraint, 0.0, SolveSettings()).decide(starts)
    assert accepts(constraint, made[FEATURES]).all()
    grid = np.array(list(product(*np.linspace(constraint.low, constraint.high, 150).T)))
    grid = grid[accepts(constraint, grid)]
    for start, cost in zip(starts.to_numpy(), made["cost"], strict=True):
        nearest = np.linalg.norm((grid - start) / constraint.ranges, float(norm), axis=1).min()
        assert nearest - 0.03 < cost <= nearest + 1e-4


@pytest.mark.parametrize("model", ["forest", "linear"])
def test_fixed_and_whole_features_are_respected(tmp_path, model):
    rows = table().round({"Load (MW)": 0})
    settings = {"fixed": ["Weight"], "integer": ["load_mw"], "query": "adjust"}
    task, constraint = fitted(tmp_path, model, rows, **settings)
    starts = pd.DataFrame([[90.0, 0.5]], columns=FEATURES)
    made = task.decider(constraint, 0.0, SolveSettings()).decide(starts)
    assert (made["weight"][0], made["Load (MW)"][0] % 1, made["cost"][0]) == (0.5, 0, 1)
    assert accepts(constraint, made[FEATURES]).all()


@pytest.mark.parametrize(("model", "margin"), [("tree", 0.03), ("forest", 0.3), ("linear", 2.0)])
def test_the_report_counts_a_row_as_passing_where_the_policy_leaves_it(tmp_path, model, margin):
    task, constraint = fitted(tmp_path, model)
    starts = table()[FEATURES].head(25)
    made = task.decider(constraint, margin, SolveSettings()).decide(starts)
    passing = widest_margins(constraint, starts.to_numpy()) >= margin
    assert 0 < passing.sum() < 25
    assert passing.tolist() == (made["cost"] == 0).tolist()


@pytest.mark.parametrize(
    ("edit", "settings", "cause"),
    [
        ({}, {"accept": "stabel"}, "none of its 400 rows .* unstable"),
        ({}, {"label": "outcom"}, "task.label: .* Is it 'outcome'"),
        ({}, {"ignore": []}, "'site' holds no numbers"),
        ({}, {"integer": ["weight"]}, "row 1: weight .* not a whole number"),
        ({"cost": 1}, {}, "its own 'cost'"),
        ({"weight": [1, "n/a"] * 200}, {}, "row 2 .*'weight'"),
        ({"outcome": ["stable", ""] * 200}, {}, "row 2: outcome is empty"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused_with_the_cause(tmp_path, edit, settings, cause):
    with pytest.raises(InputError, match=cause):
        check(load_study(study(tmp_path, table().assign(**edit), **settings)))


def test_a_forest_on_a_wide_table_with_a_leaking_column_ignored_beats_the_majority(tmp_path):
    x, height = make_friedman1(4000, 10, random_state=0)
    table = pd.DataFrame(x).add_prefix("x").assign(height=height)
    table.assign(state=np.where(height < 12, "stable", "unstable")).to_csv(
        tmp_path / "t.csv", index=False
    )
    task = {"kind": "table", "path": tmp_path / "t.csv", "label": "state", "accept": "stable"}
    task = check(load_study({"name": "wide", "task": {**task, "ignore": ["height"]}}))
    rows = answer(task.sample(0, None), None)
    assert task.target.accepted(rows).tolist() == (height < 12).tolist()
    constraint = Recipe(task.features, task.target, "forest", {}, 0).fit(rows[:3000])
    assert 0.8 < score(constraint, rows[3000:])["accuracy"] < 1  # 0.68 of the rows are unstable
