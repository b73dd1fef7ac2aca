"""A study that is killed, interrupted, cut off from MLflow or out of disk space."""

import signal
import subprocess
import sys

import pandas as pd
import pytest

import orchestrator
from orchestrator import tracking
from orchestrator.runtime.progress import Silent
from tests.runtime.processes import HANG_S, family, named, ray_folder, running, until
from tests.service.toy import decisions_in, finished, interrupt, started, write_toy
from tests.tracking.servers import client_of, dead_uri

pytestmark = pytest.mark.timeout(900)

# With these the study has every stage.
FULL = [
    "learn.trials=2",
    "refine.rounds=2",
    "margin={trials: 3, instances: 30}",
    "engine.workers=1",
]
INLINE = [*FULL, "engine.kind=inline"]
STAGES = ["label", "learn", "refine", "calibrate", "certify", "compare", "publish"]

# Imports once, then kills a fork at the first sign of work in each stage.
KILLER = """
import os, signal, sys
import matplotlib.figure, orchestrator.report.study, sklearn.tree
from orchestrator.runtime.progress import Silent
from orchestrator.study.loop import run

class Fatal(Silent):
    def begin(self, stage):
        self.stage = stage

    def advance(self, *_):
        if self.stage == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    end = advance

study, home, stages, *overrides = sys.argv[1:]
for fatal in stages.split():
    if not os.fork():
        if fatal != "publish":  # the only stage that lasts until MLflow has the run
            orchestrator.tracking.session.spawn = lambda *_: None
        run(study, overrides=overrides, home=home, progress=Fatal())
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture(autouse=True)
def _no_sender(monkeypatch):
    """Runs in this process leave their journals, which saves each some seconds."""
    monkeypatch.setattr("orchestrator.tracking.session.spawn", lambda *_: None)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """Its tracking server is down, which changes no decision."""
    folder, warnings = tmp_path_factory.mktemp("undisturbed"), []
    progress = Silent()
    progress.warn = warnings.append
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", dead_uri())
        summary = orchestrator.run(
            write_toy(folder), overrides=INLINE, home=folder, progress=progress
        )
    return summary, folder, warnings


def assert_resumes(toy, home, undisturbed):
    summary = orchestrator.run(toy, overrides=INLINE, home=home)
    expected = decisions_in(undisturbed[0].output)
    pd.testing.assert_frame_equal(decisions_in(summary.output), expected, check_exact=True)
    assert summary.certificate == undisturbed[0].certificate
    return summary


def test_with_the_server_down_a_study_says_so_and_is_sent_later(undisturbed):
    summary, home, warnings = undisturbed
    assert summary.run_id is None and "`orchestrator sync` sends it" in warnings[-1]
    assert tracking.sync(home) == 1
    assert orchestrator.load_policy("toy@latest", home).certificate == summary.certificate


def test_a_driver_that_is_killed_in_every_stage_reaches_the_same_decisions(
    toy, tmp_path, undisturbed
):
    command = [sys.executable, "-c", KILLER, toy, tmp_path / "home", " ".join(STAGES), *INLINE]
    killed = subprocess.run(command, capture_output=True, text=True, timeout=2 * HANG_S)
    assert killed.stdout.split() == [str(-signal.SIGKILL)] * len(STAGES), killed.stderr
    assert assert_resumes(toy, tmp_path / "home", undisturbed).simulations.new == 0
    statuses = tracking.list_runs(tmp_path / "home")["status"]
    assert list(statuses) == ["FINISHED"] + ["KILLED"] * len(STAGES)
    assert not client_of(tmp_path / "home").search_runs(["1"], "attributes.status = 'RUNNING'")


def test_ray_goes_with_its_driver_and_only_batches_in_flight_are_lost(
    toy, watch, tmp_path, undisturbed
):
    home = tmp_path / "home"
    line = ["run", toy, "--home", home, *(f"--set={change}" for change in FULL)]

    watch.hold(after=60)
    with started(*line, TOY_WATCH=watch.folder) as driver:
        watch.wait_until_held(driver)
        processes, before = family(driver), len(watch.calls())
        folder = ray_folder(processes)
    until(lambda: not running(processes) and not folder.exists(), timeout_s=60)
    stored = len(pd.read_parquet(list(home.glob("labels/*/*.parquet"))))
    assert 0 < stored < before

    watch.reset().hold(after=1)
    with started(*line, TOY_WATCH=watch.folder) as driver:
        watch.wait_until_held(driver)
        folder = ray_folder(family(driver))
        assert not running(interrupt(driver)) and not folder.exists()

    resumed = assert_resumes(toy, home, undisturbed)
    assert resumed.simulations.new == undisturbed[0].simulations.new - stored


def test_sigterm_while_ray_starts_leaves_nothing(toy, tmp_path):
    with started("run", toy, "--home", tmp_path / "home") as driver:
        until(lambda: named(family(driver), "raylet"))
        folder = ray_folder(processes := family(driver))
        driver.terminate()
        status, text = finished(driver)
    assert status == 130 and "Traceback" not in text, text
    assert not running(processes) and not folder.exists()


def test_a_disk_that_fills_up_gives_a_message_and_later_the_right_result(
    toy, tmp_path, undisturbed
):
    home = tmp_path / "home"
    line = ["run", toy, "--home", home, *(f"--set={change}" for change in INLINE)]
    small_files = ["bash", "-c", 'ulimit -f 8 && exec "$@"', "bash"]  # in KiB
    with started(*line, prefix=small_files) as driver:
        status, text = finished(driver)
    assert status == 1 and "File too large" in text and "Traceback" not in text, text
    assert not list(home.rglob("*.part"))
    for path in [*home.glob("labels/*/*.parquet"), *home.glob("checkpoints/*/*")][::2]:
        path.write_bytes(path.read_bytes()[:-30])
    assert_resumes(toy, home, undisturbed)
