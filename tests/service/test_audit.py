"""A policy in use: its standing in the registry, its audits, and its replacement."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import orchestrator
from orchestrator import tracking
from orchestrator.service.schedule_file import load_schedule
from orchestrator.service.scheduler import Scheduler
from orchestrator.tracking.model import _load_pyfunc
from tests.service.toy import write_toy
from tests.tracking.servers import client_of

pytestmark = pytest.mark.timeout(900)

# The certified loads, up to 1.2, never show the step.
STEPPED = "def simulate(x, load):\n    return {'flow': x + 0.2 * (load > 1.3)}\n"
SCHEDULE = """\
schedules:
  watch:
    cron: '@daily'
    audit: {policy: toy@champion, instances: recent.csv}
    sweep: sweep.yaml
"""


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """Version 1 is the champion, and version 2 has missed its target."""
    folder = tmp_path_factory.mktemp("audit")
    study = write_toy(folder)
    study.write_text(study.read_text() + "engine: {kind: inline}\n")
    study.with_name("simulator.py").write_text(STEPPED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("orchestrator.tracking.session.spawn", lambda *_: None)
        for out, changes in {"good": [], "bad": ["certify.max_failure_rate=0.001"]}.items():
            orchestrator.run(study, overrides=changes, home=folder / "home", out=folder / out)
            tracking.sync(folder / "home")
    tracking.fetch_policy(folder / "home", "toy/1")
    tracking.set_alias(folder / "home", "toy", "champion", 1)
    return folder


@pytest.fixture
def place(first, tmp_path):
    return shutil.copytree(first, tmp_path, dirs_exist_ok=True)


def loads(folder, *parts):
    pd.DataFrame({"load": np.concatenate(parts)}).to_csv(folder / "recent.csv", index=False)
    return "--instances", folder / "recent.csv", "--home", folder / "home"


def version(folder, number):
    return client_of(folder / "home").get_model_version("toy", str(number))


def test_the_registry_tells_a_certified_version_from_the_others(place, command):
    good, bad = version(place, 1), version(place, 2)
    assert good.description.startswith("Certified") and bad.description.startswith("Not certified")
    assert (good.tags["certified"], bad.tags["certified"]) == ("true", "false")
    assert float(good.tags["failure_rate_bound"]) == pytest.approx(1 - 0.05 ** (1 / 40), rel=1e-5)
    costs = pd.read_parquet(place / "good/decisions.parquet")["cost"]
    assert float(good.tags["mean_cost"]) == pytest.approx(costs.mean(), rel=1e-5)
    for policy, warned in {"toy/1": False, "toy/2": True, "bad": True}.items():
        result = command("decide", policy, *loads(place, [1.0]), "--out", "made.csv")
        assert (result.status, "is not certified" in result.err) == (3 * warned, warned), result


@pytest.mark.parametrize(("failing", "status"), [(0, 0), (7, 0), (8, 3)])
def test_an_audit_fails_once_chance_no_longer_explains_its_failures(
    place, command, failing, status
):
    table = loads(place, np.linspace(0.9, 1.1, 50 - failing), np.linspace(1.4, 1.5, failing))
    result = command("audit", "good", *table, "--json")
    found, chance = json.loads(result.out), binom.sf(failing - 1, 50, 1 - 0.05 ** (1 / 40))
    assert (result.status, chance < 0.05) == (status, status == 3)
    assert found["chance"] == pytest.approx(chance)
    assert (found["instances"], found["violations"], found["out_of_range"]) == (50, *[failing] * 2)
    assert [drift["column"] for drift in found["drift"]] == ["load"] * bool(failing)
    tags = version(place, 1).tags
    assert tags["audit"] == ("failed" if status else "passed")
    assert (
        client_of(place / "home").get_run(tags["audit.run_id"]).data.metrics["failures"] == failing
    )
    assert tags["certified"] == ("false" if status else "true")
    for policy in ("toy@champion", "good"):
        result = command("decide", policy, *loads(place, [1.0]), "--out", "made.csv")
        assert (result.status, "failed its last audit" in result.err) == (status, bool(status))


def test_an_audit_that_cannot_run_says_why_and_gives_no_verdict(place, command):
    (place / "other.csv").write_text("lode\n1\n")
    result = command("audit", "good", "--instances", "other.csv")
    assert result.status == 2 and "load" in result.err
    (simulator,) = (place / "good/policy").rglob("simulator.py")
    simulator.write_text("def simulate(x, load):\n    raise OSError('no licence')\n")
    result = command("audit", "good", *loads(place, [1.0]))
    assert result.status == 1 and "no licence" in result.err
    assert "audit" not in version(place, 1).tags


def test_the_load_shifts_the_audit_fails_and_a_new_champion_passes(place, command):
    table, lines = loads(place, np.linspace(1.45, 1.75, 30)), []
    study = place / "study.yaml"
    study.write_text(study.read_text().replace("[0.8, 1.2]", "[1.4, 1.8]"))
    (place / "sweep.yaml").write_text("study: study.yaml\nseeds: [0]")
    (place / "ops.yaml").write_text(SCHEDULE)
    assert Scheduler(place / "home", lines.append).once(load_schedule(place / "ops.yaml")) == 0, (
        lines
    )
    assert lines[0].startswith("watch: Audit failed: 30 of 30")
    assert tracking.aliased(place / "home", "toy", "champion") == 3
    assert command("audit", "toy@champion", *table).status == 0
    assert [version(place, number).tags["audit"] for number in (1, 3)] == ["failed", "passed"]
    passed, again, sweep, failed = command("runs", "--home", "home").out.splitlines()[-6:-2]
    assert "audit: passed" in passed and "ops/watch" not in passed
    assert "audit: passed" in again and "ops/watch" in again
    assert "sweep: 1 of 1 met" in sweep and "ops/watch" in sweep
    assert "audit: failed" in failed and "ops/watch" in failed


def test_a_served_policy_verifies_gives_nulls_and_names_a_missing_column(
    place, monkeypatch, command
):
    import mlflow
    from mlflow.pyfunc.scoring_server import invocations

    client = client_of(place / "home")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    model = mlflow.pyfunc.load_model("models:/toy@champion")

    def post(rows, **more):
        body = json.dumps({"dataframe_records": rows, **more})
        text = invocations(body, "application/json", model, None).response
        return json.loads(text, parse_constant=pytest.fail)["predictions"]

    good, none = post([{"load": 1}, {"load": 9}])
    assert good["x"] + good["y"] == pytest.approx(1) and "verified" not in good
    assert (none["status"], none["cost"], none["x"]) == ("uncertified", None, None)
    good, none = post([{"load": 1}, {"load": 9}], params={"verify": True})
    assert (good["verified"], good["flow"], none["verified"]) == (True, good["x"], False)
    with pytest.raises(mlflow.MlflowException, match=r"column.*'?load") as refusal:
        post([{"demand": 1}])
    assert refusal.value.get_http_status_code() == 400
    assert post([{"load": 1.25}], params={"uncertified": True})[0]["status"] == "optimal"
    assert command("audit", "toy@champion", *loads(place, [1.4, 1.5])).status == 3
    model = mlflow.pyfunc.load_model("models:/toy@champion")
    assert post([{"load": 1}])[0]["status"] == "uncertified"


def test_the_server_waits_for_a_slow_simulator_unless_it_was_given_a_time_out(first, monkeypatch):
    from mlflow.environment_variables import MLFLOW_SCORING_SERVER_REQUEST_TIMEOUT as TIMEOUT
    from mlflow.pyfunc.scoring_server import get_cmd

    for given, expected in {None: 7 * 24 * 3600, 5: 5}.items():
        with patch.dict(os.environ, get_cmd(str(first), timeout=given)[1]):
            _load_pyfunc(first / "good/policy")
            assert TIMEOUT.get() == expected


def test_retraining_that_gives_the_same_policy_does_not_clear_its_failed_audit(place):
    loads(place, np.linspace(1.45, 1.75, 30))
    (place / "sweep.yaml").write_text("study: study.yaml\nseeds: [0]")
    (place / "ops.yaml").write_text(SCHEDULE)
    assert Scheduler(place / "home", print).once(load_schedule(place / "ops.yaml")) == 3
    (member,) = (place / "home").glob("sweeps/*/*/members/1/summary.json")
    verdict = json.loads(member.read_text())["verdict"]
    assert verdict.startswith("Not certified: this policy failed its last audit")
    assert len(client_of(place / "home").search_model_versions()) == 2


def test_only_an_audit_that_shows_the_target_clears_a_failed_one(place, command):
    """At 10 % and 95 % that takes 29 instances, as 0.9 ** 28 > 0.05."""
    table = loads(place, [1.0], [1.4, 1.5, 1.6])
    run_id = json.loads(command("audit", "toy/1", *table, "--json").out)["run_id"]
    kept = place / "home/artifacts" / run_id / "artifacts"
    assert (kept / "instances.csv").read_bytes() == table[1].read_bytes()
    assert list(pd.read_json(kept / "failed.json", orient="split")["load"]) == [1.4, 1.5, 1.6]
    digest = client_of(place / "home").get_run(run_id).data.tags["dataset_digest"]
    assert digest == hashlib.sha256(table[1].read_bytes()).hexdigest()
    for count, status in {28: 3, 29: 0}.items():
        result = command("audit", "good", *loads(place, np.linspace(0.9, 1.1, count)))
        assert (result.status, "at least 29 independent" in result.out) == (status, bool(status))
        for policy in ("toy/1", place / "good"):
            assert bool(orchestrator.load_policy(policy, place / "home").objection) == bool(status)


def test_deciding_by_alias_imports_neither_mlflow_nor_scipys_statistics(first, tmp_path):
    (tmp_path / "one.csv").write_text("load\n1\n")
    line = [
        "decide",
        "toy@champion",
        "--home",
        first / "home",
        "--instances=one.csv",
        "--out=a.csv",
    ]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "orchestrator", *line],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "pandas" in imported and not imported & {"mlflow", "ray", "scipy.stats"}
