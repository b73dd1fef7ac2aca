"""Small custom studies, written to a folder."""

import json
import textwrap

import pandas as pd

from orchestrator.labelling.simulation import label_directly
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

PLANE = "def simulate(x, y):\n    return x + y"


def study(folder, source=PLANE, simulator=None, **task):
    (folder / "sim.py").write_text(textwrap.dedent(source))
    simulator = {"function": "sim.py:simulate", **(simulator or {})}
    if "command" in simulator:
        del simulator["function"]
    base = {"accept": "total <= 1", "decisions": {"x": [0, 1], "y": [0, 1]}}
    if not {"maximise", "model"} & set(task):
        base["minimise"] = "x"
    content = {"name": "mine", "task": {"kind": "custom", "simulator": simulator, **base, **task}}
    (folder / "study.yaml").write_text(json.dumps(content, indent=1))
    return folder / "study.yaml"


def task_of(*arguments, **keywords):
    return check(load_study(study(*arguments, **keywords)))


def labels(task, xs):
    return label_directly(task.simulator, pd.DataFrame({"x": xs, "y": 0.5}))
