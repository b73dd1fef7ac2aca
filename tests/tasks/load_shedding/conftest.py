import numpy as np
import pytest
from orchestrator_tasks.load_shedding.settings import LoadSheddingSettings
from orchestrator_tasks.load_shedding.task import LoadShedding

from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.asking import answer


@pytest.fixture(scope="session")
def island():
    return LoadShedding(LoadSheddingSettings())


@pytest.fixture(scope="session")
def island_rows():
    task = LoadShedding(LoadSheddingSettings(dispatches={"keep": 30, "step_mw": 1.0}))
    asking = task.sample(1500, np.random.default_rng(0))
    return answer(asking, lambda points: label_directly(task.simulator, points))
