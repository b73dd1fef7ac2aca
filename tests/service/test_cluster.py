"""One head and one MLflow server for all of these tests. The last test stops the head."""

import http.client
import json
import shlex
import shutil
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil
import pytest

import orchestrator
from tests.runtime.processes import assert_quiet, family, ray_folder, running, until
from tests.service.toy import Watch, decisions_in, finished, interrupt, started
from tests.tracking.servers import client_of, dead_uri, mlflow_server

pytestmark = pytest.mark.timeout(900)


@dataclass(frozen=True)
class Cluster:
    process: subprocess.Popen
    home: Path
    variables: dict
    watch: Watch
    mlflow: object

    def runs(self, job):
        experiments = [found.experiment_id for found in self.mlflow.search_experiments()]
        return self.mlflow.search_runs(experiments, f"tags.`ray.job_id` = '{job}'")

    def get(self, path, token=None):
        address = self.variables["RAY_API_SERVER_ADDRESS"].removeprefix("http://")
        connection = http.client.HTTPConnection(address, timeout=120)
        connection.request(
            "GET", path, headers={"Authorization": f"Bearer {token}"} if token else {}
        )
        answer = connection.getresponse()
        return answer.status, answer.read()

    def jobs(self):
        token = Path(self.variables["RAY_AUTH_TOKEN_PATH"]).read_text()
        found = json.loads(self.get("/api/jobs/", token)[1])
        return {job["submission_id"]: job["status"] for job in found if job["submission_id"]}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    home, watch = folder / "home", Watch(folder / "watch").reset()
    with (
        mlflow_server(folder / "mlflow") as uri,
        started(
            *("cluster", "--port", 0, "--workers", 1, "--home", home),
            cwd=folder,
            MLFLOW_TRACKING_URI=uri,
            TOY_WATCH=watch.folder,
            RAY_health_check_period_ms=500,  # so that a dead node is given up sooner
        ) as process,
    ):
        lines = [process.stdout.readline() for _ in range(4)]
        assert all(lines), finished(process)
        variables = dict(shlex.split(line)[1].split("=", 1) for line in lines)
        yield Cluster(process, home, variables, watch, client_of(folder, uri))


def test_the_head_is_quiet_and_refuses_a_request_without_its_token(cluster, toy):
    assert_quiet(family(cluster.process))
    assert Path(cluster.variables["RAY_AUTH_TOKEN_PATH"]).stat().st_mode & 0o077 == 0
    assert [cluster.get("/api/jobs/", token)[0] for token in (None, "wrong")] == [401, 403]
    with started("submit", toy, "--home", cluster.home, RAY_AUTH_TOKEN="wrong") as submit:
        status, text = finished(submit)
    assert status == 1 and "needs its token" in text
    assert cluster.jobs() == {}


def test_mistakes_get_a_message(cluster, command, toy, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "any")
    taken, dead = cluster.variables["RAY_ADDRESS"].rpartition(":")[2], dead_uri()
    for arguments, status, message in [
        (["cluster", "--port", taken], 2, f"cannot listen on port {taken}"),
        (["cluster", "--port", 0, "--home", cluster.home], 2, "already running"),
        (["cluster", "--join", "no-port"], 2, "HOST:PORT"),
        (["cluster", "--join", dead.removeprefix("http://")], 1, "Connection refused"),
        (["submit", toy], 2, "no cluster is running"),
        (["submit", toy, "--address", dead], 1, "no Ray job API answers"),
        (["submit", toy, "--home", cluster.home, "--set", "data.sample=9"], 2, "Did you mean"),
    ]:
        result = command(*arguments)
        assert (result.status, message in result.err) == (status, True), result


def test_a_job_from_rays_own_command_reaches_mlflow_and_its_results_stay(cluster, toy):
    job = "job submit --submission-id by-hand --working-dir . -- orchestrator run . --out kept"
    quiet = {"RAY_USAGE_STATS_ENABLED": 0, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0}
    with started(*job.split(), program="ray", cwd=toy.parent, **cluster.variables, **quiet) as ray:
        status, text = finished(ray)
    assert status == 0, text
    (run,) = cluster.runs("by-hand")
    assert run.info.status == "FINISHED" and run.info.run_id in text
    assert decisions_in(cluster.home / "results/kept")["verified"].all()
    assert str(cluster.mlflow.get_registered_model("toy").aliases["champion"]) == "1"
    assert set(cluster.watch.calls()["home"]) == {str(Path.home())}


def without(*folders):
    """A prefix under which a command finds these folders empty, where the system allows it."""
    mounts = " && ".join(f"mount -t tmpfs none {shlex.quote(str(f))}" for f in folders)
    prefix = ["unshare", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh"]
    trial = shutil.which("unshare") and subprocess.run([*prefix, "true"], capture_output=True)
    return prefix if trial and trial.returncode == 0 else []


def test_two_nodes_label_and_killing_one_changes_no_decision(cluster, toy, tmp_path, monkeypatch):
    # A simulator without stored labels, whose check would wait for the head that is held up.
    changes = ["seed=1", "certify.max_failure_rate=0.001", "task.simulator.version=2"]
    monkeypatch.setattr("orchestrator.tracking.session.spawn", lambda *_: None)
    alone = orchestrator.run(
        toy, overrides=[*changes, "engine.kind=inline"], home=tmp_path / "alone"
    )
    watch = cluster.watch.reset()
    watch.hold(after=1)
    watch.hold(after=30, node="second")
    with started(
        *("cluster", "--join", cluster.variables["RAY_ADDRESS"], "--workers", 1),
        prefix=without(cluster.home, ray_folder(family(cluster.process)), toy.parent),
        cwd=tmp_path,
        RAY_AUTH_TOKEN=Path(cluster.variables["RAY_AUTH_TOKEN_PATH"]).read_text(),
        TOY_WATCH=watch.folder,
        TOY_NODE="second",
    ) as node:
        assert "Joined" in (line := node.stderr.readline()), line
        options = ["--home", cluster.home, "--out", "out", *(f"--set={c}" for c in changes)]
        with started("submit", toy, *options, cwd=tmp_path) as submit:
            job = submit.stdout.readline().strip()
            shutil.rmtree(toy.parent)
            watch.wait_until_held(submit, "second")
            assert_quiet(doomed := family(node))
            folder = ray_folder(doomed)
            for process in running(doomed[2:]):  # all but the command and the keeper
                with suppress(psutil.NoSuchProcess):  # some end with the first
                    process.kill()
            watch.release()
            status, text = finished(submit)
        assert finished(node)[0] == 1 and not folder.exists()
    assert status == 3 and "Not certified" in text, text
    assert "\x1b[" not in text and "(raylet)" not in text
    assert [run.info.status for run in cluster.runs(job)] == ["FINISHED"]
    pd.testing.assert_frame_equal(decisions_in(tmp_path / "out"), decisions_in(alone.output))
    calls = watch.calls()
    repeated = calls.duplicated(["x", "load"], keep="last")
    assert set(calls["node"][~repeated]) == {"head", "second"}
    assert set(calls["node"][repeated]) == {"second"}
    assert calls.index[repeated].min() > calls.index[~repeated & (calls["node"] == "second")].max()


def test_a_scheduled_job_outlives_its_scheduler_and_is_not_submitted_again(cluster, toy):
    toy.with_name("sweep.yaml").write_text("study: study.yaml\nseeds: [2]")
    schedule = toy.with_name("schedule.yaml")
    schedule.write_text("schedules: {yearly: {cron: '@yearly', sweep: sweep.yaml, submit: true}}")
    before, once = set(cluster.jobs()), ("schedule", schedule, "--once", "--home", cluster.home)
    cluster.watch.reset().hold(after=1)
    with started(*once) as killed:
        cluster.watch.wait_until_held(killed)
    with started(*once) as restarted:
        assert "following the job" in restarted.stderr.readline()
        cluster.watch.release()
        status, text = finished(restarted)
    assert status == 0 and "1 of 1 members met their target" in text, text
    (job,) = set(cluster.jobs()) - before
    assert {run.info.run_name for run in cluster.runs(job)} == {"sweep sweep", "seed=2"}


def test_ctrl_c_stops_a_submitted_job_and_ends_its_run(cluster, toy):
    cluster.watch.reset().hold(after=1)
    with started("submit", toy, "--set", "seed=3", "--home", cluster.home) as submit:
        job = submit.stdout.readline().strip()
        cluster.watch.wait_until_held(submit)
        until(lambda: cluster.runs(job))
        interrupt(submit)
    until(lambda: cluster.jobs()[job] == "STOPPED")
    assert [run.info.status for run in cluster.runs(job)] == ["KILLED"]


def test_jobs_are_listed_with_their_stage_and_stopped_by_their_id(
    cluster, toy, command, monkeypatch
):
    # The home's token serves. Of one in a variable, Ray keeps the first that this process has seen.
    monkeypatch.delenv("RAY_AUTH_TOKEN", raising=False)
    cluster.watch.reset().hold(after=1)
    home, fresh = ("--home", cluster.home), "--set=task.simulator.version=3"
    submitted = command("submit", toy, fresh, "--no-wait", *home)
    assert submitted.status == 0, submitted.err
    job = submitted.out.strip()
    until((cluster.watch.folder / "held-head").exists)
    newest, *others = json.loads(command("jobs", "--json", *home).out)
    assert [newest[key] for key in ("id", "status", "stage")] == [job, "running", "label"]
    assert newest["seconds"] > 0 and {one["study"] for one in (newest, *others)} == {"toy"}
    assert "label: started" in command("jobs", "logs", job, *home).out
    assert "Did you mean" in command("jobs", "stop", job[:-1], *home).err
    assert "is stopped" in command("jobs", *home, "stop", job).out
    assert cluster.jobs()[job] == "STOPPED"


def test_ctrl_c_leaves_nothing_of_the_head(cluster):
    folder = ray_folder(family(cluster.process))
    assert not running(interrupt(cluster.process))
    assert not folder.exists() and not (cluster.home / "cluster/head.json").exists()
