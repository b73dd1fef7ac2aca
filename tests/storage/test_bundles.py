import numpy as np
import pandas as pd
import pytest

from orchestrator.storage.bundles import read_bundle, write_bundle
from orchestrator.task import Step, Target


def test_a_nested_state_comes_back_as_it_was(tmp_path):
    frame = pd.DataFrame({"a": [0.1, np.nan], "b": pd.array([True, None]), "c": ["x", "y"]})
    plain = Step(state=[Target("ok"), {(1, 2): None}], metrics={"cost": float("inf")}, done=False)
    write_bundle((plain, frame, np.arange(6).reshape(2, 3)), tmp_path / "state.zip")
    step, table, array = read_bundle(tmp_path / "state.zip")
    assert step == plain
    pd.testing.assert_frame_equal(table, frame)
    assert array.tolist() == [[0, 1, 2], [3, 4, 5]]


def test_a_value_that_cannot_be_stored_is_named_and_spares_the_earlier_file(tmp_path):
    write_bundle(1, tmp_path / "state.zip")
    with pytest.raises(TypeError, match="Generator"):
        write_bundle([np.random.default_rng(0)], tmp_path / "state.zip")
    assert [read_bundle(path) for path in tmp_path.iterdir()] == [1]


def test_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "state.zip"
    write_bundle(np.arange(1000), path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        read_bundle(path)
