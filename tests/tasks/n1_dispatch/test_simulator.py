import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.n1_dispatch.settings import N1Settings
from orchestrator_tasks.n1_dispatch.simulator import kernel
from orchestrator_tasks.n1_dispatch.simulator.kernel import UNDECIDED
from orchestrator_tasks.n1_dispatch.task import N1Dispatch

from orchestrator.errors import InputError
from tests.tasks.n1_dispatch.oracle import Oracle, bundled, sampled
from tests.tasks.network.cases import pypower_case39, written


def labels(task, points):
    table = pd.DataFrame(points, columns=list(task.simulator.inputs))
    return task.simulator.simulate(table).secure.to_numpy()


def boundary_pairs(task, count, samples=200):
    """Secure and insecure points, each pair a ten-millionth of its first distance apart."""
    rows = sampled(task, samples)
    points = rows[list(task.simulator.inputs)].to_numpy()
    inside, outside = points[rows.secure][:count], points[~rows.secure][:count]
    assert len(inside) == len(outside) == count
    for _ in range(23):
        middle = (inside + outside) / 2
        secure = labels(task, middle)[:, None]
        inside, outside = np.where(secure, middle, inside), np.where(secure, outside, middle)
    step = outside - inside
    return inside - step, outside + step  # clear of the oracle's own tolerance


def test_a_matpower_file_of_case39_gives_the_labels_of_the_named_case(tmp_path):
    named, read = bundled(), bundled(network=pypower_case39(tmp_path))
    points = pd.DataFrame(sampled(named, 200), columns=list(named.simulator.inputs))
    assert read.simulator.inputs == named.simulator.inputs
    secure = named.simulator.simulate(points).secure
    assert 0 < secure.mean() < 1
    assert read.simulator.simulate(points).secure.tolist() == secure.tolist()


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("n1-case39", {}),
        ("n1-case39", {"line_limit_mw": 900, "sampling": "rays", "exempt": ("23-36", "16-19")}),
        ("n1-case118", {"islanding_outages": False, "redispatch_mw": 10}),
    ],
)
def test_the_boundary_lies_where_one_lp_for_each_outage_puts_it(name, changes):
    task = bundled(name, **changes)
    oracle, (inside, outside) = Oracle(task), boundary_pairs(task, 20)
    failed = task.simulator.failures(*np.hsplit(outside, [len(task.system.generators)]), 0.001)
    assert labels(task, inside).all()
    for secure, insecure, cases in zip(inside, outside, failed, strict=True):
        lost = [None, *oracle.outages][cases.argmax()]
        assert oracle.survives(secure, lost)
        assert not oracle.survives(insecure, lost)
    assert oracle.secure(inside[0])


def test_every_outage_agrees_with_its_lp_with_generators_at_their_bounds():
    task = bundled(line_limit_mw=700, redispatch_mw=250)
    system, oracle, rng = task.system, Oracle(task), np.random.default_rng(1)
    seen = set()
    for loads in task.instances(6, rng).to_numpy():
        order, outputs = rng.permutation(9), np.zeros(10)
        outputs[order[:7]] = system.max_mw[order[:7]]
        outputs[9] = loads.sum() - outputs.sum()
        failed = task.simulator.failures(outputs[None], loads[None], 0.001)[0, 1:]
        point = np.r_[outputs, loads]
        assert (~failed).tolist() == [oracle.survives(point, lost) for lost in oracle.outages]
        seen.update(failed.tolist())
    assert seen == {True, False}


def test_highs_settles_what_the_kernel_leaves_undecided(monkeypatch):
    task = bundled()
    rows = sampled(task, 12)
    monkeypatch.setattr(kernel, "judge", lambda *_: np.tile([1] + [UNDECIDED] * 34, (12, 1)))
    assert 0 < rows.secure.sum() < 12
    assert task.simulator.simulate(rows).secure.tolist() == rows.secure.tolist()


def test_a_label_on_the_boundary_does_not_depend_on_the_batch():
    task = bundled()
    inside, outside = boundary_pairs(task, 10)
    for _ in range(40):  # down to the last bit
        middle = (inside + outside) / 2
        secure = labels(task, middle)
        assert secure.tolist() == [labels(task, row[None])[0] for row in middle]
        inside = np.where(secure[:, None], middle, inside)
        outside = np.where(secure[:, None], outside, middle)
    assert labels(task, inside[:0]).shape == (0,)


def test_a_small_grid_with_a_phase_shifter_and_a_shunt_agrees_with_the_lps(tmp_path):
    settings = N1Settings(network=written(tmp_path), redispatch_mw=8, transformer_outages=True)
    task = N1Dispatch(settings)
    rows, oracle = sampled(task, 30), Oracle(task)
    assert 0 < rows.secure.sum() < 30
    points = rows[list(task.simulator.inputs)].to_numpy()
    assert rows.secure.tolist() == [oracle.secure(point) for point in points]


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("load_3_mw", 1.0, "row 3: generation of .* does not balance"),
        ("gen_34_mw", 600.0, "row 3: gen_34_mw is .* outside its range of 0 to 508 MW"),
        ("load_4_mw", np.nan, "row 3: load_4_mw is not a number"),
    ],
)
def test_a_row_that_is_no_dispatch_is_refused_and_never_secure(column, change, message):
    task = bundled()
    rows = sampled(task, 50).query("secure").reset_index(drop=True).round(2)
    task.simulator.check(rows)
    rows.loc[2, column] += change
    with pytest.raises(InputError, match=message):
        task.simulator.check(rows)
    assert not task.simulator.simulate(rows).secure[2]


def test_the_fingerprint_follows_what_changes_a_label():
    changes = [{}, {"line_limit_mw": 1500}, {"redispatch_mw": 50}, {"tolerance_mw": 0.01}]
    assert len({bundled(**change).simulator.fingerprint for change in changes}) == 4
    assert bundled(sampling="rays").simulator.fingerprint == bundled().simulator.fingerprint


def test_a_worker_needs_no_pandapower():
    code = (
        "import pickle, sys; task, rows = pickle.load(sys.stdin.buffer);"
        "print(task.simulator.simulate(rows).secure.sum(), 'pandapower' in sys.modules)"
    )
    rows = sampled(bundled(), 20)
    sent = pickle.dumps((bundled(), rows))
    done = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True)
    assert done.stdout.decode().split() == [str(rows.secure.sum()), "False"]
