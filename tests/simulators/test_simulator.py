import json
import os
import pickle
import shutil
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

from orchestrator import InputError, RunError
from orchestrator.certifying.checks import verify
from orchestrator.labelling.files import label_file
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import answer
from orchestrator.settings.loading import load_study
from tests.custom.studies import PLANE, labels, study, task_of

FAULTS = """
import ctypes, os, resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

def simulate(x, y):
    print('{"chatter": true}')
    if x == 1: ctypes.PyDLL(None).sleep(600)  # holds the interpreter's lock
    if x == 2: ctypes.string_at(0)
    if x == 3: sys.exit(7)
    if x == 4: os._exit(9)
    if x == 5: return 1 / 0
    if x == 6: return float("nan")
    if x == 7: return {"total": [1, "two"]}
    if x == 8: return {"totl": 1}
    if x == 9: return " "
    return {"total": x + y, "unwanted": object()}
"""
CAUSES = [
    "no answer within 1 s",
    "signal 11 (Segmentation fault)",
    "sys.exit(7)",
    "exit status 9",
    "ZeroDivisionError: division by zero (sim.py, line 11)",
    "total is NaN",
    "total[1] is 'two', not a number",
    "lacks total; it has totl",
    "total has no value",
]


def gone(pid):
    for _ in range(200):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def label(path, xs, *overrides):
    folder = path.parent
    pd.DataFrame({"x": xs, "y": 0.5}).to_csv(folder / "points.csv", index=False)
    loaded = load_study(path, ["engine.kind=inline", "data.max_error_rate=1", *overrides])
    counts = label_file(loaded, folder / "points.csv", folder / "out.csv", home=folder / "home")
    return counts, pd.read_csv(folder / "out.csv")


def assert_each_fault_is_its_own(found):
    assert found["outcome"].tolist() == ["ok", "timeout", *["error"] * 8, "ok"]
    assert found["total"].dropna().tolist() == [0.5, 10.5]
    for cause, message in zip(CAUSES, found["message"][1:], strict=False):
        assert cause in message


def test_each_fault_is_recorded_for_its_point_and_printing_stays_off_stdout(tmp_path, capfd):
    assert_each_fault_is_its_own(label(study(tmp_path, FAULTS, {"timeout_s": 1}), range(11))[1])
    out, err = capfd.readouterr()
    assert (out, "chatter" in err) == ("", True)


def test_on_ray_faults_spare_the_batch_and_the_cap_holds_across_workers(tmp_path):
    timed = f"""{FAULTS}
import time
plain = simulate
def simulate(x, y):
    if x < 20:
        return plain(x, y)
    start = time.time()
    time.sleep(0.05)
    with open({str(tmp_path / "calls")!r}, "a") as log:
        print(start, time.time(), file=log)
    return x
"""
    path = study(tmp_path, timed, {"timeout_s": 1})
    ray = ("engine.kind=ray", "engine.workers=2", "engine.max_concurrent_simulations=1")
    assert_each_fault_is_its_own(label(path, [*range(11), *range(20, 40)], *ray)[1][:11])
    calls = pd.read_csv(tmp_path / "calls", sep=" ", names=["start", "end"]).sort_values("start")
    assert len(calls) == 20
    assert (calls["start"].to_numpy()[1:] >= calls["end"].to_numpy()[:-1]).all()


def test_a_batched_function_is_halved_to_find_a_bad_point(tmp_path):
    source = """
    def simulate(points):
        if (points.x == 3).any():
            return points.x[1:]
        return points.assign(total=(points.x + points.y).where(points.x != 5), size=len(points))
    """
    task = task_of(tmp_path, source, {"batch": 4, "outputs": {"size": "int"}})
    found = labels(task, range(8))
    assert found["total"].dropna().tolist() == [0.5, 1.5, 2.5, 4.5, 6.5, 7.5]
    assert found["size"].dropna().tolist() == [2, 2, 1, 4, 4, 4]
    assert found["message"].dropna().tolist() == [
        "the result has 0 values for a batch of 1",
        "total is NaN",
    ]


@pytest.mark.parametrize(("retries", "outcome"), [(1, "error"), (2, "ok")])
def test_a_failed_call_is_retried(tmp_path, retries, outcome):
    source = f"""
    def simulate(x, y):
        with open({str(tmp_path / "calls")!r}, "a") as calls:
            calls.write(".")
            assert calls.tell() > 2, "no licence"
        return x
    """
    assert labels(task_of(tmp_path, source, {"retries": retries}), [0])["outcome"][0] == outcome


@pytest.mark.parametrize("fault", ["1 / 0", "sys.exit(1)", "float('nan')"])
@pytest.mark.parametrize("retries", [0, 1])
def test_no_call_goes_to_a_process_in_which_one_failed(tmp_path, fault, retries):
    source = f"""
    import sys
    broken = []
    def simulate(x, y):
        if broken:
            return -1
        if x == 2:
            broken.append(x)
            return {fault}
        return x
    """
    found = labels(task_of(tmp_path, source, {"retries": retries}), [1, 2, 3])
    assert found["outcome"].tolist() == ["ok", "error", "ok"]
    assert found["total"].dropna().tolist() == [1, 3]


def test_a_batch_is_halved_in_new_processes_whose_imports_are_few_and_not_timed(tmp_path):
    source = f"""
    import time
    with open({str(tmp_path / "imports")!r}, "a") as imports:
        imports.write(".")
    time.sleep(0.6)
    broken = []
    def simulate(points):
        broken.extend(points.x[points.x == 7])
        assert not broken
        return points.x
    """
    found = labels(task_of(tmp_path, source, {"batch": 8, "timeout_s": 0.5}), range(8))
    assert found["outcome"].tolist() == ["ok"] * 7 + ["error"]
    assert (tmp_path / "imports").read_text() == ".."


@pytest.mark.parametrize(
    ("at_import", "in_call"),
    [
        ("pass", "os.chdir('/')"),
        ("pass", "os.mkdir('gone'); os.chdir('gone'); os.rmdir('../gone')"),
        ("os.mkdir('case'); os.rename('k.txt', 'case/k.txt'); os.chdir('case')", "os.chdir('..')"),
    ],
)
def test_each_call_starts_in_the_folder_where_the_import_ended(tmp_path, at_import, in_call):
    (tmp_path / "k.txt").write_text("3")
    source = f"""
    import os
    {at_import}
    def simulate(x, y):
        gain = float(open("k.txt").read())
        {in_call}
        return gain * x
    """
    found = labels(task_of(tmp_path, source, files=["k.txt"]), [1, 2, 3])
    assert found["total"].tolist() == [3, 6, 9]


@pytest.mark.parametrize(("idle_s", "processes"), [(60, 1), (0, 2)])
def test_the_process_is_reused_unless_it_may_not_idle(tmp_path, idle_s, processes):
    task = task_of(tmp_path, "import os\nsimulate = lambda x, y: os.getpid()", {"idle_s": idle_s})
    pids = {int(labels(task, [0])["total"][0]) for _ in range(2)}
    assert len(pids - {os.getpid()}) == processes


def test_the_pickled_task_carries_its_files(tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "helper.py").write_text("def scaled(x): return x * float(open('k.txt').read())")
    (folder / "k.txt").write_text("3")
    source = "from helper import scaled\nsimulate = lambda x, y: scaled(x)"
    with pytest.raises(InputError, match=r"No module named 'helper'.*task\.files"):
        labels(task_of(folder, source), [2])
    packed = pickle.dumps(task_of(folder, source, files=["helper.py", "k.txt"]))
    shutil.rmtree(folder)
    assert labels(pickle.loads(packed), [2])["total"][0] == 6


def test_an_edit_invalidates_the_cache_and_a_new_limit_does_not(tmp_path):
    (tmp_path / "k.txt").write_text("1")
    path = study(tmp_path, files=["k.txt"])
    assert label(path, [1, 2])[0].new == 2
    assert label(path, [1, 2], "task.accept=total <= 2", "task.simulator.retries=1")[0].new == 0
    (tmp_path / "k.txt").write_text("2")
    assert label(path, [1, 2])[0].new == 2
    (tmp_path / "sim.py").write_text(PLANE.replace("+", "-"))
    assert label(path, [1, 2])[1]["total"].tolist() == [0.5, 1.5]


def test_a_function_from_a_module_follows_its_package(tmp_path, monkeypatch):
    (package := tmp_path / "their_package").mkdir()
    (package / "__init__.py").write_text("")
    (package / "flow.py").write_text(PLANE)
    monkeypatch.syspath_prepend(tmp_path)
    path = study(tmp_path, simulator={"function": "their_package.flow:simulate"})
    assert label(path, [1])[1]["total"][0] == 1.5
    (package / "flow.py").write_text(PLANE + " + 10")
    assert label(path, [1])[1]["total"][0] == 11.5
    begun = task_of(tmp_path, simulator={"function": "their_package.flow:simulate", "version": 2})
    (package / "flow.py").write_text(PLANE)
    with pytest.raises(InputError, match="not the one with which the run began"):
        labels(begun, [1])


def test_the_budget_stops_a_run_and_its_labels_are_free_in_the_next(tmp_path):
    path = study(tmp_path)
    with pytest.raises(RunError, match=r"budget of 6 .* needs 4 more"):
        label(path, range(10), "engine.max_simulations=6")
    counts, found = label(
        path, range(10), "engine.max_simulations=5", "engine.max_concurrent_simulations=2"
    )
    assert (counts.new, counts.cached, counts.rechecked) == (4, 6, 1)
    assert (found["total"] == found["x"] + 0.5).all()


def test_too_many_failures_stop_the_run_with_the_simulators_message(tmp_path):
    path = study(tmp_path, "def simulate(x, y): raise OSError('no licence')")
    with pytest.raises(RunError, match="no licence"):
        label(path, range(20), "data.max_error_rate=0.1")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def simulate(x, y)\n", r"sim\.py, line 1"),
        ("def other(x, y): pass", "no function 'simulate'"),
        ("def simulate(point): pass", "keyword arguments x, y"),
    ],
)
def test_a_function_that_cannot_be_called_is_bad_input(tmp_path, source, cause):
    with pytest.raises(InputError, match=cause):
        labels(task_of(tmp_path, source), [0])


JSON_PROGRAM = """
import json, sys
given = json.load(sys.stdin)
print("[1/2] solving {", sys.argv[1])
answer = lambda p: {"total": p["x"] + p["y"], "word": sys.argv[1]}
print(json.dumps(answer(given) if type(given) is dict else [*map(answer, given)], indent=1))
print('{"log": "done"}')
"""


@pytest.mark.parametrize("batch", [None, 2])
def test_a_program_exchanges_json_among_chatter_and_meets_no_shell(tmp_path, batch):
    command = ["{python}", "sim.py", "$HOME; *"]
    settings = {"command": command, "batch": batch, "outputs": {"word": "str"}}
    found = labels(task_of(tmp_path, JSON_PROGRAM, settings), [0, 1, 2])
    assert found["total"].tolist() == [0.5, 1.5, 2.5]
    assert set(found["word"]) == {"$HOME; *"}


def test_a_programs_failures_are_recorded_and_its_whole_group_is_ended(tmp_path):
    script = f"""#!/bin/sh
    case $(tail -n 1 "$1") in
      0.0*) printf 'Total;note\\r\\n0,5;fine\\r\\n' > "$2";;
      1.0*) echo "singular matrix" >&2; exit 4;;
      2.0*) sleep 600 & echo $! > {tmp_path}/pid; wait;;
    esac
    """
    (tmp_path / "solver").write_text(script)
    settings = {"command": ["./solver", "{input}", "{output}"], "format": "csv", "timeout_s": 1}
    with pytest.raises(InputError, match="not executable"):
        task_of(tmp_path, simulator=settings)
    (tmp_path / "solver").chmod(0o755)
    found = labels(task_of(tmp_path, simulator=settings), [0, 3, 1, 2])
    assert found["total"][0] == 0.5
    assert found["message"][1:].tolist() == [
        "it did not write {output}",
        "it ended with exit status 4: singular matrix",
        "no answer within 1 s",
    ]
    assert gone(int((tmp_path / "pid").read_text()))


def test_a_hung_simulator_ends_when_its_worker_is_killed(tmp_path):
    source = f"""
    import ctypes, json, os
    def simulate(x, y):
        with open({str(tmp_path / "started")!r}, "w") as pipe:
            json.dump([os.getpid(), os.getcwd()], pipe)
        ctypes.PyDLL(None).sleep(600)
    """
    os.mkfifo(tmp_path / "started")
    points = pd.DataFrame({"x": [0.0], "y": [0.0]})
    job = (label_directly, task_of(tmp_path, source).simulator, points)
    (tmp_path / "job").write_bytes(pickle.dumps(job))
    work = "import pickle; call, *arguments = pickle.load(open('job', 'rb')); call(*arguments)"
    with subprocess.Popen([sys.executable, "-c", work], cwd=tmp_path) as worker:
        pid, folder = json.loads((tmp_path / "started").read_text())
        worker.kill()
    assert gone(pid)
    assert not os.path.exists(folder)  # noqa: PTH110


def test_a_call_has_its_own_devices_and_a_thread_for_each_core(tmp_path, monkeypatch):
    source = """
    from os import environ, getpid
    seen = [int(environ["CUDA_VISIBLE_DEVICES"]), int(environ["MKL_NUM_THREADS"]), getpid()]
    simulate = lambda x, y: seen
    """
    task, seen = task_of(tmp_path, source, {"resources": {"cores": 3}}), []
    for device in "001":
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", device)
        seen.append(labels(task, [0]).filter(like="total").iloc[0].tolist())
    assert [call[:2] for call in seen] == [[0, 3], [0, 3], [1, 3]]
    assert seen[0] == seen[1]


def test_a_process_that_keeps_growing_is_started_again(tmp_path):
    source = "held = []\ndef simulate(x, y): held.append(b'.' * (100 << 20)); return len(held)"
    assert labels(task_of(tmp_path, source), range(6))["total"].tolist() == [1, 2, 3, 4, 1, 2]


def test_only_the_end_of_a_functions_printing_is_kept(tmp_path, capfd):
    source = "def simulate(x, y): print('.' * 5_000_000, 'the end'); return x"
    assert labels(task_of(tmp_path, source), [1])["total"][0] == 1
    shown = capfd.readouterr().err
    assert shown.endswith("the end\n") and 60_000 < len(shown) <= 65_536


def test_an_accepted_decisions_infinite_cost_is_not_replaced_by_the_predicted_one(tmp_path):
    source = "simulate = lambda x, y: dict(total=x, loss=float('inf') if x else 2)"
    task = task_of(tmp_path, source, minimise="y + loss")
    made = pd.DataFrame({"x": [0, 1, 2], "y": 0.5, "cost": 1.5, "predicted_loss": 1.0})
    asking = verify(task, made.assign(status="optimal"))
    checked = answer(asking, lambda points: label_directly(task.simulator, points))
    assert checked["verified"].tolist() == [True, True, False]
    assert checked["cost"].tolist() == [2.5, float("inf"), 1.5]


def test_a_later_run_does_not_use_the_process_of_an_earlier_one(tmp_path):
    """Each batch reaches a Ray worker with a pickled copy of its run's simulator."""
    (data := tmp_path / "data").write_text("1")
    source = f"value = float(open({str(data)!r}).read())\ndef simulate(x, y): return value"
    point = pd.DataFrame({"x": [0.0], "y": [0.0]})

    def on_a_worker(simulator):
        return label_directly(pickle.loads(pickle.dumps(simulator)), point)["total"][0]

    assert on_a_worker(first := task_of(tmp_path, source).simulator) == 1
    data.write_text("2")
    assert (on_a_worker(first), on_a_worker(task_of(tmp_path, source).simulator)) == (1, 2)
