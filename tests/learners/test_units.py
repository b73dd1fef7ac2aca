import numpy as np
import pytest

from orchestrator.learning.learners import learner


@pytest.mark.parametrize("model", ["tree", "forest"])
def test_trees_learn_the_same_in_units_of_a_billionth(model):
    x, fresh = np.random.default_rng(0).random((2, 400, 2))
    units = np.array([1e-9, 1.0])
    surrogate = learner(model, False).fit(x * units, x[:, 0] > 0.4, {}, 0)
    assert np.mean(surrogate.predict(fresh * units) == (fresh[:, 0] > 0.4)) > 0.97
