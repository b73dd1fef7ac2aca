from functools import partial

import numpy as np
import pandas as pd
import pytest

from orchestrator import InputError, RunError
from orchestrator.labelling.labeller import Labeller
from orchestrator.labelling.revisions import has_changed
from orchestrator.labelling.store import point_keys
from orchestrator.runtime.engine import InlineEngine
from orchestrator.runtime.progress import Silent
from orchestrator.sections import Study
from orchestrator.task import Target
from tests.toys import Region, below_plane, cube


def labeller(simulator, home):
    study = Study(name="toy", task={"kind": "toy"})
    return Labeller(study, simulator, InlineEngine(), home, Silent())


def assert_right(labels, points):
    values = points.to_numpy()
    assert (labels[["x", "y", "z"]].to_numpy() == values).all()
    assert (labels["ok"].to_numpy() == below_plane(values)).all()
    assert labels["total"].to_numpy() == pytest.approx(values.sum(axis=1))


def test_each_distinct_point_is_simulated_once_in_any_order_and_run(tmp_path):
    simulator, points, rng = Region(below_plane), cube(600), np.random.default_rng(1)
    first, second = labeller(simulator, tmp_path), labeller(simulator, tmp_path)
    asked = set()
    for turn in range(12):
        rows = rng.integers(600, size=rng.integers(1, 200))
        assert_right((first, second)[turn % 2].label(points.iloc[rows]), points.iloc[rows])
        asked |= set(rows)
    later = labeller(simulator, tmp_path)
    assert_right(later.label(points), points)
    assert (later.counts.cached, simulator.rows) == (len(asked), 600)


def test_no_points_give_an_empty_table_with_all_columns(tmp_path):
    labels = labeller(Region(below_plane), tmp_path).label(cube(0))
    assert list(labels) == ["x", "y", "z", "ok", "total", "outcome"]


def test_a_changed_simulator_does_not_get_the_old_labels(tmp_path):
    labeller(Region(below_plane), tmp_path).label(cube(50))
    changed = Region(lambda values: ~below_plane(values), fingerprint="changed")
    labels = labeller(changed, tmp_path).label(cube(50))
    assert (labels["ok"] != below_plane(cube(50).to_numpy())).all()


def fragile(values):
    if (values[:, 0] > 0.97).any():
        raise ZeroDivisionError("singular matrix")
    return below_plane(values)


def test_a_crash_is_its_own_outcome_spares_the_batch_and_is_tried_again_later(tmp_path):
    points = cube(300)
    crashes = (points["x"] > 0.97).to_numpy()
    labels = labeller(Region(fragile), tmp_path).label(points)
    assert set(labels["message"][crashes]) == {"ZeroDivisionError: singular matrix"}
    assert labels["ok"][crashes].isna().all()
    assert not Target("ok", accept=False).accepted(labels)[crashes].any()
    assert_right(labels[~crashes], points[~crashes])
    repaired = Region(below_plane)
    assert_right(labeller(repaired, tmp_path).label(points), points)
    assert repaired.rows == crashes.sum()


def test_too_many_crashes_stop_the_run_with_the_simulators_message(tmp_path):
    with pytest.raises(RunError, match="singular matrix"):
        labeller(Region(fragile), tmp_path).label(cube(100).assign(x=0.99))


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:200] + bytes(40) + b[240:], lambda b: b""]
)
def test_a_damaged_shard_is_simulated_again(tmp_path, damage):
    simulator, points = Region(below_plane), cube(400)
    labeller(simulator, tmp_path).label(points)
    shard = max(tmp_path.rglob("*.parquet"), key=lambda path: path.stat().st_size)
    lost = len(pd.read_parquet(shard))
    shard.write_bytes(damage(shard.read_bytes()))
    assert_right(labeller(simulator, tmp_path).label(points), points)
    assert simulator.rows == 400 + lost


def test_a_missing_number_is_refused_by_row_and_column(tmp_path):
    points = cube(5)
    points.loc[3, "y"] = np.nan
    with pytest.raises(InputError, match="row 4: y"):
        labeller(Region(below_plane), tmp_path).label(points)


def test_keys_are_splitmix64_and_ignore_the_sign_of_zero():
    first_output_for_seed_zero = 0xE220A8397B1DCDAF
    assert point_keys(np.array([[0.0], [-0.0]])).tolist() == [first_output_for_seed_zero] * 2


@pytest.mark.parametrize(("share", "calls"), [(0, 8), (1, 16)])
def test_stored_labels_are_set_aside_once_the_simulator_answers_otherwise(tmp_path, share, calls):
    def today(values):
        return below_plane(values) ^ (values[:, 0] < share)

    labeller(Region(below_plane), tmp_path).label(cube(50))
    for expected in ((50 * share, calls), (0, 8)):
        later = labeller(Region(today), tmp_path)
        later.recheck()
        assert (later.label(cube(50))["ok"] == today(cube(50).to_numpy())).all()
        assert (later.counts.new, later.counts.rechecked) == expected


@pytest.mark.parametrize(
    ("noise", "shift", "least", "most"),
    [("normal", 0, 0, 2), ("normal", 8, 19, 20), ("rare", 0, 0, 2), ("rare", 0.01, 19, 20)],
)
def test_noise_is_told_from_a_change(noise, shift, least, most):
    rng = np.random.default_rng(0)

    def answers(rows, shift):
        error = rng.normal(size=len(rows)) if noise == "normal" else rng.random(len(rows)) < 0.03
        return pd.DataFrame({"flow": rows + error + shift, "state": "stable"})

    today = partial(answers, shift=shift)
    found = sum(has_changed(answers(np.arange(64), 0), today, 8) for _ in range(20))
    assert least <= found <= most


def test_a_simulator_that_is_down_is_not_taken_for_a_changed_one(tmp_path):
    labeller(Region(below_plane), tmp_path).label(cube(20).assign(x=0.99))
    with pytest.raises(RunError, match=r"answered before.*singular matrix"):
        labeller(Region(fragile), tmp_path).recheck()
    assert labeller(Region(below_plane), tmp_path).revision.number == 0
