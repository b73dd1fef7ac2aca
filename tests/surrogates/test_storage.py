import subprocess
import sys

import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.surrogates import constant, load, read, save, storage
from tests.embedding.models import fitted, grid


@pytest.mark.parametrize(
    ("name", "classes"), [("forest", 3), ("xgboost", 0), ("mlp", 2), ("linear_tree", 0)]
)
def test_a_saved_surrogate_predicts_the_same(tmp_path, name, classes):
    estimator, low, high = fitted(name, classes)
    save(read(estimator), tmp_path / "model")
    x = grid(low, high, 20)
    np.testing.assert_array_equal(load(tmp_path / "model").predict(x), read(estimator).predict(x))
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_missing_damaged_or_newer_file_is_named(tmp_path, monkeypatch):
    path = tmp_path / "model.npz"
    with pytest.raises(InputError, match=r"model\.npz: cannot read"):
        load(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        save(constant(1, 2.0), path)
    with pytest.raises(InputError, match="format 99"):
        load(path)
    for content in (path.read_bytes()[:200], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load(path)


def test_a_worker_that_only_embeds_needs_no_scikit_learn(tmp_path):
    save(constant(1, True, (False, True)), tmp_path / "model")
    script = """
import sys
import orchestrator.solver.matrix
assert "pyomo" not in sys.modules
from orchestrator import embed, surrogates
from orchestrator.learning import learners
learners.learner("tree", False)
embed(surrogates.load(sys.argv[1]), [0.5])
assert not {"sklearn", "ray", "mlflow"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "model"], check=True)
