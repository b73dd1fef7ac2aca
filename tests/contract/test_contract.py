import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd

from orchestrator.contract.calls import CallPlan, Input
from orchestrator.contract.task import capabilities, with_defaults
from tests.toys import Plain


def test_a_class_that_derives_from_nothing_gets_the_defaults_and_survives_pickling():
    task = pickle.loads(pickle.dumps(with_defaults(Plain)(7)))
    assert (task.size, task.blame(None), task.call_plan.simulated) == (7, "", ["x", "y", "z"])
    assert [name for name, can in asdict(capabilities(task)).items() if can] == ["draws"]


def test_a_row_passes_only_if_every_scenario_does_and_keeps_the_first_crash():
    plan = CallPlan((Input("x", "decision"),), scenarios=("a", "b"), cost_outputs=("loss",))
    calls = plan.expand(pd.DataFrame({"x": [1.0, 2.0, 3.0]}))
    assert calls.to_numpy().tolist() == [[x, s] for x in (1, 2, 3) for s in (0, 1)]
    outcomes = ["ok"] * 5 + ["timeout"]
    labels = calls.assign(loss=np.arange(6.0), outcome=outcomes)
    rows = plan.reduce(labels, np.array([True, True, True, False, True, False]))
    assert rows.to_dict("list") == {
        "loss (a)": [0, 2, 4],
        "loss (b)": [1, 3, 5],
        "loss": [0, 2, 4],
        "outcome": ["ok", "ok", "timeout"],
        "verified": [True, False, False],
    }
