import ipaddress
import os
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from orchestrator import InputError
from orchestrator.config import EngineSettings
from orchestrator.runtime.engine import Course, InlineEngine, open_engine
from orchestrator.simulation import label_directly
from tests.toys import Halving, Region, below_plane


@pytest.fixture(scope="module")
def engine():
    before = set(psutil.Process().children(recursive=True))
    with open_engine(EngineSettings(workers=2)) as ray_engine:
        assert ray_engine.size == 2
        yield ray_engine
        started = set(psutil.Process().children(recursive=True)) - before
    alive = psutil.wait_procs(started, timeout=20)[1]
    assert not [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]


def steps_of(engine, strategies):
    steps = {strategy.name: [] for strategy in strategies}
    courses = [Course(s, s.start(), steps[s.name].append) for s in strategies]
    engine.drive(courses, lambda points: label_directly(Region(below_plane), points))
    return steps


def test_results_come_in_order_from_writable_copies(engine):
    def bump(shared, item):
        time.sleep(0.05 * (item[0] % 2))
        item += shared
        return item

    results = engine.map(bump, 10, [np.array([n]) for n in range(7)])
    assert [int(result[0]) for result in results] == list(range(10, 17))


def test_items_are_drawn_only_as_workers_need_them(engine):
    drawn = []
    stream = engine.stream(lambda _, item: item, None, (drawn.append(n) or n for n in range(30)))
    assert max(len(drawn) - done for done, _ in enumerate(stream)) <= 4
    assert len(drawn) == 30


def test_bad_input_on_a_worker_reaches_the_driver_as_it_was_raised(engine):
    def refuse(_, row):
        raise InputError(f"row {row} is wrong")

    with pytest.raises(InputError, match=r"^row 3 is wrong$"):
        engine.map(refuse, None, [3])


def test_workers_have_the_users_home_and_one_thread(engine):
    read = engine.map(lambda _, name: os.environ[name], None, ["HOME", "OPENBLAS_NUM_THREADS"])
    assert read == [str(Path.home()), "1"]


def test_more_actors_than_cores_reach_the_inline_result_even_if_one_dies(engine, tmp_path):
    plain = [Halving(f"from {high}", high) for high in (0.7, 0.8, 0.9)]
    dying = Halving("from 0.9", 0.9, die_once=str(tmp_path / "died"))
    on_ray, inline = steps_of(engine, [*plain[:2], dying]), steps_of(InlineEngine(), plain)
    for name, steps in on_ray.items():
        assert [step.state for step in steps] == [step.state for step in inline[name]]
        assert steps[-1].state[0] < 0.5 <= steps[-1].state[1]
    hosts = {step.metrics["pid"] for step in on_ray["from 0.9"]}
    assert len(hosts - {os.getpid()}) == 2


def test_every_socket_of_the_cluster_is_on_loopback(engine):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    assert {"gcs_server", "raylet"} <= {process.name() for process in processes}
    owners = {process.pid for process in processes}
    sockets = [c for c in psutil.net_connections() if c.pid in owners]
    hosts = {ipaddress.ip_address(end.ip) for c in sockets for end in (c.laddr, c.raddr) if end}
    assert hosts
    assert all((getattr(host, "ipv4_mapped", None) or host).is_loopback for host in hosts)


def test_the_head_has_a_token_and_no_reason_to_probe_a_cloud(engine):
    import ray
    from ray._common.usage import usage_lib

    assert ray.__version__.startswith("2.61."), "check runtime/quiet.py against this version"
    heads = [p for p in psutil.Process().children() if "dashboard.py" in " ".join(p.cmdline())]
    (settings,) = (process.environ() for process in heads)
    assert settings["RAY_AUTH_MODE"] == "token"
    assert settings["RAY_USAGE_STATS_ENABLED"] == "0"
    assert settings["RAY_USAGE_STATS_REPORT_URL"] == "disabled"
    bootstrap = Path(settings["HOME"], "ray_bootstrap_config.yaml")
    assert bootstrap.is_file()
    assert usage_lib.get_cluster_config_to_report(str(bootstrap)).cloud_provider is None
