"""Every stored home and policy must open. See generate.py for how one is added."""

import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import orchestrator
from orchestrator import tracking
from orchestrator.labelling.files import label_file
from orchestrator.labelling.revisions import REVISION_FORMAT
from orchestrator.labelling.store import LABEL_FORMAT
from orchestrator.methods.emulator.warm_start import Inheritance
from orchestrator.publishing.policy import POLICY_FORMAT
from orchestrator.publishing.standing import LAST_AUDIT_FORMAT
from orchestrator.service.schedule_file import load_schedule
from orchestrator.service.scheduler import RECORD_FORMAT, upcoming
from orchestrator.settings.loading import load_study
from orchestrator.storage.home import HOME_FORMAT
from orchestrator.storage.registration import Registration
from orchestrator.study.loop import check
from orchestrator.study.records import STUDY_RECORD_FORMAT
from orchestrator.study.repeating import INHERITED_FILE, request
from orchestrator.tracking.journal import JOURNAL_FORMAT

STORED = sorted(Path(__file__).parent.glob("format-*"))


@pytest.fixture(params=STORED, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_each_current_format_is_stored():
    def found(pattern):
        return [path for folder in STORED for path in folder.glob(pattern)]

    for pattern, current in {
        "home/home.json": HOME_FORMAT,
        "home/schedules/*.json": RECORD_FORMAT,
        "home/tracking/journals/*/events.jsonl": JOURNAL_FORMAT,
        "home/labels/*/revision.json": REVISION_FORMAT,
        "home/studies/*.json": STUDY_RECORD_FORMAT,
        "home/audits/*.json": LAST_AUDIT_FORMAT,
    }.items():
        first = [json.JSONDecoder().raw_decode(path.read_text())[0] for path in found(pattern)]
        assert current in {document["format"] for document in first}, pattern
    policies = Path(__file__).parent.glob("*/out/policy/policy.json")
    assert {json.loads(path.read_text())["format"] for path in policies} == {
        *range(1, POLICY_FORMAT + 1)
    }
    shards = found("home/labels/*/*.parquet")
    assert LABEL_FORMAT in {int(pq.read_schema(s).metadata[b"orchestrator.format"]) for s in shards}


def test_the_policy_repeats_its_certified_decisions(stored):
    certified = pd.read_parquet(stored / "out/decisions.parquet")
    policy = orchestrator.load_policy(stored / "out", stored / "home")
    decisions = policy.decide(certified[["load"]], verify=True)
    assert not policy.objection
    pd.testing.assert_frame_equal(decisions[["x", "y", "cost"]], certified[["x", "y", "cost"]])
    assert decisions["verified"].all()


@pytest.mark.parametrize("with_summary", [True, False])
def test_a_certificate_from_the_rows_of_a_history_is_readable_and_no_longer_counts(
    tmp_path, with_summary
):
    out = shutil.copytree(Path(__file__).with_name("history") / "out", tmp_path / "out")
    if not with_summary:  # as MLflow's loader finds it
        (out / "summary.json").unlink()
    policy, loads = orchestrator.load_policy(out), pd.DataFrame({"load": [5.0]})
    assert policy.certificate.met and "run its study again" in policy.objection
    assert policy.decide(loads)["status"][0] == "uncertified"
    assert policy.decide(loads, verify=True)["g"][0] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("night", "counts"), [(0.0, True), (0.5, False)])
def test_an_earlier_certificate_counts_unless_its_draw_repeats_itself(tmp_path, night, counts):
    out = shutil.copytree(Path(__file__).with_name("format-2") / "out", tmp_path / "out")
    manifest = json.loads((out / "policy/policy.json").read_text())
    manifest["task"]["draw"] = "draw.py:draw"
    (out / "policy/policy.json").write_text(json.dumps(manifest))
    loads = f"0.8 + 0.4 * rng.random(n) * (rng.random(n) > {night})"
    (out / "policy/draw.py").write_text(f"def draw(n, rng): return {{'load': {loads}}}")
    assert (orchestrator.load_policy(out).objection == "") == counts


def test_a_policy_with_hinges_repeats_its_certified_decisions():
    out = Path(__file__).with_name("hinges") / "out"
    certified, policy = pd.read_parquet(out / "decisions.parquet"), orchestrator.load_policy(out)
    decisions = policy.decide(certified[list(policy.instance_columns)], verify=True)
    assert decisions["cost"].to_numpy() == pytest.approx(certified["cost"].to_numpy())
    assert decisions["verified"].all() and decisions["simulations"].eq(1).all()
    assert policy.constraint.cuts.normals[:, len(policy.task.simulator.inputs) :].any()


def test_a_policy_with_envelopes_an_unknown_and_equations_repeats_its_certified_decisions():
    out = Path(__file__).with_name("envelopes") / "out"
    certified, policy = pd.read_parquet(out / "decisions.parquet"), orchestrator.load_policy(out)
    decisions = policy.decide(certified[["load"]].head(10), verify=True)
    pd.testing.assert_frame_equal(*(d.filter(like="kw[").head(10) for d in (decisions, certified)))
    assert decisions["verified"].all() and (decisions["simulations"] > 1).all()
    assert len(policy.constraint.equations) == 3


def test_the_labels_are_found_and_not_simulated_again(stored):
    study = load_study(stored, ["engine.kind=inline"])
    out = stored / "labelled.parquet"
    counts = label_file(study, stored / "out/decisions.parquet", out, home=stored / "home")
    labels = pd.read_parquet(out)
    assert (counts.new, counts.cached) == (0, 40) and (labels["flow"] == labels["x"]).all()


def test_a_larger_budget_goes_on_from_the_points_that_a_run_learnt_from(tmp_path):
    stored = shutil.copytree(Path(__file__).with_name("format-2"), tmp_path / "stored")
    no_learner = dict.fromkeys(["data", "learn", "refine", "margin"])
    study = load_study(stored, {"budget.simulations": 60, **no_learner})
    spent = json.loads((stored / "out/summary.json").read_text())["simulations"]["learning"]
    task = check(study)
    assert len(Inheritance(stored / "home", study, task, task.ranges).points()) == spent > 0


def test_a_runs_record_and_a_policys_registration_open(tmp_path):
    folder, run_id = Path(__file__).with_name("record-1"), "103d757bea6a404da4e122114199de31"
    shutil.copytree(folder, tmp_path / "tracking/records" / run_id)
    asked = request(run_id, (), tmp_path)
    assert asked.study.budget.simulations == 48 and asked.repeat.record.inherited_from
    inherited = pd.read_parquet(folder / INHERITED_FILE)
    assert len(inherited) == 30 and set(check(asked.study).ranges.names) <= set(inherited)
    assert Registration.read(folder) == Registration(run_id, "my-study", 2)


def test_the_journal_reaches_mlflow_with_its_policy(stored):
    assert tracking.sync(stored / "home") == 1
    assert list(tracking.list_runs(stored / "home")["status"]) == ["FINISHED"]
    assert orchestrator.load_policy("toy/1", stored / "home").objection == ""


def test_the_schedule_knows_its_last_tick(stored):
    (entry,) = load_schedule(stored / "schedule.yaml")
    days = [datetime(2026, 1, day, 12, tzinfo=UTC) for day in (1, 5)]
    assert [upcoming(entry, stored / "home", now, 1)[0].day for now in days] == [2, 5]
