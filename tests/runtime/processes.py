"""Watching the processes that a test has started. Time limits only guard against hangs."""

import ipaddress
import os
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

HANG_S = 300

slow = pytest.mark.skipif(
    not os.environ.get("ORCHESTRATOR_SLOW_TESTS"), reason="slow: set ORCHESTRATOR_SLOW_TESTS=1"
)


def until(condition, timeout_s=HANG_S):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return found


def running(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


def family(process):
    """A process and all below it."""
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def named(processes, *names):
    return [process for process in running(processes) if process.name() in names]


def ray_folder(processes):
    raylet, *_ = named(processes, "raylet")  # a child that it has just forked bears its name too
    return Path(raylet.environ()["HOME"])


def assert_quiet(processes):
    """The sockets are on loopback, and Ray has a token and no reason to report or to probe."""
    from ray._common.usage import usage_lib

    owners = {process.pid for process in processes}
    sockets = [c for c in psutil.net_connections() if c.pid in owners]
    hosts = {ipaddress.ip_address(end.ip) for c in sockets for end in (c.laddr, c.raddr) if end}
    assert hosts
    assert all((getattr(host, "ipv4_mapped", None) or host).is_loopback for host in hosts)
    own = named(processes, "raylet", "gcs_server")
    assert own
    dashboards = [p for p in running(processes) if "dashboard.py" in " ".join(p.cmdline())]
    for settings in (process.environ() for process in (*own, *dashboards)):
        assert settings["RAY_AUTH_MODE"] == "token"
        assert settings["RAY_USAGE_STATS_ENABLED"] == "0"
        assert settings["RAY_USAGE_STATS_REPORT_URL"] == "disabled"
        bootstrap = Path(settings["HOME"], "ray_bootstrap_config.yaml")
        assert bootstrap.is_file()
        assert usage_lib.get_cluster_config_to_report(str(bootstrap)).cloud_provider is None
