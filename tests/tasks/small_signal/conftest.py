import numpy as np
import pandas as pd
import pytest

from orchestrator.learning.training import Recipe
from orchestrator.settings.loading import load_study
from orchestrator.settings.registry import build_task


@pytest.fixture(scope="session")
def build():
    def build(*overrides):
        return build_task(load_study("small-signal-case14", overrides).task)

    return build


@pytest.fixture(scope="session")
def task(build):
    return build()


@pytest.fixture(scope="session")
def rows(build):
    """Labels by the static limits alone, which need no eigenvalues."""
    system = build().system
    points = np.random.default_rng(0).random((1200, 4)) * system.bounds_mw[1]
    headroom = system.headroom(system.solve(points, system.cases)).reshape(len(points), -1)
    return pd.DataFrame(points, columns=system.inputs).assign(secure=headroom.min(axis=1) > -1e-6)


@pytest.fixture(scope="session")
def constraint(task, rows):
    params = {"layers": 2, "width": 10, "sparsity": 0.3, "learning_rate": 0.02}
    return Recipe(task.features, task.target, "pruned_mlp", params, 0).fit(rows)
