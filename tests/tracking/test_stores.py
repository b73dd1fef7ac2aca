"""Servers that are up, down or silent, other databases, and the UI."""

import signal
import socket
import urllib.request

import psutil
import pytest

from orchestrator import InputError, RunError, tracking
from orchestrator.tracking.journal import journals
from tests.tracking.servers import client_of, dead_uri, free_port, mlflow_server, postgresql
from tests.tracking.studies import assert_study_arrived, is_gone, python, until, write_study

UI = """
import sys
from orchestrator import tracking

tracking.serve_ui(sys.argv[1], int(sys.argv[2]), ready=lambda address, _: print(address))
"""


def test_runs_reach_a_server_that_was_down(tmp_path, monkeypatch):
    home, port, warnings = tmp_path / "home", free_port(), []
    uri = f"http://127.0.0.1:{port}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ann:secret@127.0.0.1:{port}")
    with tracking.start(home, "north", "north", warn=warnings.append) as run:
        write_study(run, tmp_path)
        assert run.id() is None
    (warning,) = warnings
    assert f"{uri} " in warning
    assert "Connection refused" in warning
    assert not [p for p in home.rglob("*") if p.is_file() and b"secret" in p.read_bytes()]
    with pytest.raises(RunError, match="Connection refused"):
        tracking.sync(home)

    # Listing another store's runs does not divert the journal.
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    assert tracking.list_runs(home).empty

    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with tracking.start(home, "south", "south", warn=warnings.append) as run:
        write_study(run, tmp_path, "south")
        assert run.id() is None
        with mlflow_server(tmp_path / "server", port):
            until(lambda: len(journals(home)) == 1)
            assert_study_arrived(client_of(home, uri), home)
            assert tracking.version_of(home, "south", run.id()) == 1
            tracking.set_alias(home, "south", "champion", 1)
            folder = tracking.fetch_policy(home, "south@champion")
            assert (folder / "policy.json").read_text() == "south"
            with pytest.raises(InputError, match="no version 2"):
                tracking.fetch_policy(home, "south/2")
            with pytest.raises(InputError, match="has its own UI"):
                tracking.serve_ui(home, free_port(), print)
    assert len(warnings) == 2
    assert not (home / "artifacts").exists()


def test_a_server_that_never_answers_is_given_up_on(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
        with pytest.raises(RunError, match="timed out"):
            tracking.list_runs(tmp_path)


def test_postgresql_holds_the_runs_and_the_home_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    home = tmp_path / "home"
    with postgresql() as uri:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        with tracking.start(home, "north", "north", {"nul": "\0"}, warn=pytest.fail) as run:
            write_study(run, tmp_path)
        assert_study_arrived(client_of(home, uri), home)
        tracking.set_alias(home, "north", "champion", 1)
        assert tracking.fetch_policy(home, "north@champion") == tracking.fetch_policy(
            home, "north/1"
        )
    assert sorted(path.name for path in home.iterdir()) == ["artifacts", "tracking"]
    assert not (tmp_path / "mlruns").exists()
    with pytest.raises(RunError, match="Connection refused"):
        tracking.list_runs(home)


def test_sync_sends_to_the_store_that_is_set_now(tmp_path, monkeypatch, no_sender):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", dead_uri())
    with tracking.start(tmp_path, "north", "north") as run:
        write_study(run, tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/new/other.db")
    assert tracking.sync(tmp_path) == 1
    assert_study_arrived(client_of(tmp_path, uri), tmp_path)
    assert not (tmp_path / "mlflow.db").exists()


def test_an_address_without_a_scheme_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "127.0.0.1:5000")
    with pytest.raises(InputError, match="must begin with http://"):
        tracking.list_runs(tmp_path)


def test_the_ui_is_quiet_listens_on_loopback_and_ends_with_ctrl_c(tmp_path):
    port = free_port()
    with python(UI, tmp_path, port) as ui:
        assert ui.stdout.readline() == f"http://127.0.0.1:{port}\n"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}") as page:
            assert b"MLflow" in page.read()
        family = psutil.Process(ui.pid).children(recursive=True)
        assert len(family) == 2  # the server and its guard
        assert {c.laddr.ip for p in family for c in p.net_connections()} == {"127.0.0.1"}
        assert {p.environ()["MLFLOW_DISABLE_TELEMETRY"] for p in family} == {"true"}
        with pytest.raises(InputError, match=f"port {port}: Address already in use"):
            tracking.serve_ui(tmp_path, port, print)
        ui.send_signal(signal.SIGINT)
        assert ui.wait(10) == 0
        until(lambda: all(map(is_gone, family)), timeout_s=5)
