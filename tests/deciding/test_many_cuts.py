from dataclasses import replace

import numpy as np

from orchestrator.learning.constraint import Cuts
from tests.deciding.test_decider import decide, learned
from tests.toys import cube


def test_cuts_that_enter_only_when_broken_give_the_optimum_of_the_whole_milp():
    normals = np.random.default_rng(0).normal(size=(300, 3))
    ball = Cuts(normals, normals @ np.full(3, 0.5) + 0.55 * np.linalg.norm(normals, axis=1))
    constraint, instances = replace(learned(0), cuts=ball), cube(8)[["z"]]
    search, whole = (decide(constraint, instances, how) for how in ("leaf_search", "big_m"))
    assert list(search["status"]) == list(whole["status"])
    np.testing.assert_allclose(search["cost"], whole["cost"], atol=1e-5)
    assert (search["cost"] > decide(learned(0), instances)["cost"] + 0.01).any()
