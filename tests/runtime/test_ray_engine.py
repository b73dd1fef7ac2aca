import os
import signal
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from orchestrator import InputError, RunError
from orchestrator.labelling.labeller import Labeller
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import Ahead, Step
from orchestrator.runtime.engine import Course, InlineEngine
from orchestrator.runtime.opening import open_engine
from orchestrator.runtime.progress import Silent
from orchestrator.sections import EngineSettings, Study
from tests.runtime.processes import assert_quiet, running, until
from tests.toys import Halving, Region, below_plane, cube


@pytest.fixture(scope="module")
def engine():
    before = set(psutil.Process().children(recursive=True))
    with open_engine(EngineSettings(workers=2, resources={"dongle": 1})) as ray_engine:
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


def killing(folder, once_above=2.0, always_at=None):
    """Kills its worker on the first point with x above a value, and on one point every time."""

    def inside(values):
        if (values[:, 0] > once_above).any() and not (folder / "killed").exists():
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if (values[:, 0] == always_at).any():
            os.kill(os.getpid(), signal.SIGKILL)
        return values.sum(axis=1) < 1.5

    return inside


def test_a_killed_worker_costs_no_label_and_a_point_that_always_kills_is_blamed(engine, tmp_path):
    points, study = cube(40), Study(name="toy", task={"kind": "toy"})
    simulator = Region(killing(tmp_path, once_above=0.9, always_at=points["x"][30]))
    labels = Labeller(study, simulator, engine, tmp_path, Silent()).label(points)
    assert (tmp_path / "killed").exists()
    assert list(labels["outcome"]) == ["ok"] * 30 + ["error"] + ["ok"] * 9
    assert labels["message"][30] == "its worker process died, on each of 3 attempts"
    assert list(labels["ok"].drop(30)) == list(below_plane(points.drop(30).to_numpy()))


def gated(folder, slow=None):
    """Notes each point's start and end. The slow one waits until the folder has `open`."""

    def inside(values):
        with (folder / "log").open("a", buffering=1) as log:
            log.write("+" * len(values) + "\n")
            while (values[:, 0] == slow).any() and not (folder / "open").exists():
                time.sleep(0.01)
            time.sleep(0.05 * len(values))
            log.write("-" * len(values) + "\n")
        return values.sum(axis=1) < 1.5

    return inside


def ended(folder):
    return (folder / "log").read_text().count("-") if (folder / "log").exists() else 0


def labelling(simulator, engine, home, **settings):
    study = Study(name="toy", task={"kind": "toy"}, engine=settings)
    return closing(Labeller(study, simulator, engine, home, Silent()))


@pytest.mark.parametrize("cap", [None, 2])
def test_announced_points_run_unattended_and_pass_a_slow_one(engine, tmp_path, cap):
    points = cube(12)
    simulator = Region(gated(tmp_path, slow=points["x"][0]))
    with labelling(simulator, engine, tmp_path, max_concurrent_simulations=cap) as labeller:
        labeller.ahead(points[:8])
        labeller.ahead(points[4:10])
        until(lambda: ended(tmp_path) == 9)
        assert list(labeller.label(points[1:])["ok"]) == list(below_plane(points[1:].to_numpy()))
        assert (labeller.counts.new, labeller.counts.cached) == (11, 0)
        (tmp_path / "open").touch()
        assert list(labeller.label(points)["total"]) == list(points.to_numpy().sum(axis=1))
        assert (labeller.counts.new, labeller.counts.cached, ended(tmp_path)) == (12, 11, 12)
        assert labeller.utilisation.places == 2 and labeller.utilisation.busy_s >= 12 * 0.05


def test_points_that_are_never_asked_for_are_dropped_and_those_begun_are_counted(engine, tmp_path):
    with labelling(Region(gated(tmp_path)), engine, tmp_path) as labeller:
        labeller.ahead(cube(500))
        labeller.label(cube(3))
        labeller.withdraw()
        assert 3 <= labeller.counts.new == ended(tmp_path) < 500


def test_announcing_keeps_to_the_runs_budget(engine, tmp_path):
    with labelling(Region(gated(tmp_path)), engine, tmp_path, max_simulations=3) as labeller:
        labeller.ahead(cube(5))
        assert len(labeller.label(cube(3))) == 3
        with pytest.raises(RunError, match="needs 2 more"):
            labeller.label(cube(5))
    assert ended(tmp_path) == 3


def test_an_actors_announcement_reaches_the_driver_and_is_not_labelled(engine):
    class Foreseeing(Halving):
        def iterate(self, state, workers):
            nothing = yield Ahead(pd.DataFrame({"x": [1, 2]}))
            return Step((nothing, len((yield pd.DataFrame({"x": [2]})))), {}, True)

    steps, announced = [], []
    engine.drive([Course(Foreseeing("a"), None, steps.append)], lambda p: p, announced.append)
    assert steps[0].state == (None, 1) and list(announced[0]["x"]) == [1, 2]


@pytest.mark.parametrize("limit", ["resource", "cores", "licence"])
def test_one_call_runs_at_a_time_where_there_is_room_for_one(engine, tmp_path, limit):
    simulator = Region(gated(tmp_path))
    simulator.resources = {"resource": {"dongle": 1}, "cores": {"cores": 2}}.get(limit, {})
    cap = 1 if limit == "licence" else None
    with (
        labelling(simulator, engine, tmp_path, max_concurrent_simulations=cap) as first,
        labelling(simulator, engine, tmp_path, max_concurrent_simulations=cap) as second,
    ):
        first.ahead(cube(4))
        second.label(cube(4, seed=1))
        first.label(cube(4))
        assert first.places == 1
    signs = "".join(line[0] for line in (tmp_path / "log").read_text().split())
    assert signs == "+-" * (len(signs) // 2) and ended(tmp_path) == 8


def test_a_resource_that_no_node_has_is_refused_by_name(engine, tmp_path):
    simulator = Region(below_plane)
    simulator.resources = {"psse": 1, "memory_gb": 0.1}
    refusal = pytest.raises(InputError, match=r"no node has .*psse: 1")
    with labelling(simulator, engine, tmp_path) as labeller, refusal:
        labeller.label(cube(1))


def test_a_private_ray_has_a_token_and_is_quiet(engine):
    import ray

    assert ray.__version__.startswith("2.61."), "check runtime/quiet.py and node_main.py"
    processes = psutil.Process().children(recursive=True)
    assert_quiet([psutil.Process(), *processes])
    assert not [p for p in running(processes) if "dashboard.py" in " ".join(p.cmdline())]


def test_tasks_that_a_study_abandons_on_the_callers_ray_are_ended(engine, tmp_path):
    def hang_or_refuse(marker, hang):
        if hang:
            marker.with_suffix(".part").write_text(str(os.getpid()))
            marker.with_suffix(".part").rename(marker)
            time.sleep(600)
        while not marker.exists():
            time.sleep(0.05)
        raise InputError("refused")

    with pytest.raises(InputError), open_engine(EngineSettings()) as borrowed:
        borrowed.map(hang_or_refuse, tmp_path / "pid", [True, False])
    until(lambda: not psutil.pid_exists(int((tmp_path / "pid").read_text())))
    assert engine.map(lambda _, item: item, None, [1]) == [1]
