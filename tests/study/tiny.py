"""Studies that take a moment, and the trials of any study."""

from pathlib import Path
from unittest.mock import patch

import orchestrator
from orchestrator.lab.bench import Bench
from orchestrator.runtime.engine import InlineEngine
from orchestrator.runtime.progress import Silent
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check
from orchestrator.study.trials import Trials

PLAIN = "def simulate(g, load):\n    return {'flow': load - g}\n"


def content(folder, source=PLAIN, **task):
    """The least g is load - 3."""
    Path(folder, "sim.py").write_text(source)
    task = {
        "kind": "custom",
        "simulator": {"function": f"{folder}/sim.py:simulate"},
        "accept": "flow <= 3",
        "decisions": {"g": [0, 8]},
        "instances": {"load": [4, 6]},
        "minimise": "g",
        **task,
    }
    sections = {"budget": {"simulations": 16}, "certify": {"max_failure_rate": 0.2}}
    return {"name": "tiny", "task": task, "engine": {"kind": "inline"}, **sections}


def run(study, folder, out="out", **changes):
    """Without the report and MLflow, which take most of the time."""
    overrides = {key.replace("__", "."): value for key, value in changes.items()}
    with (
        patch("orchestrator.tracking.session.spawn", return_value=None),
        patch("orchestrator.report.study.write_report"),
    ):
        return orchestrator.run(study, overrides=overrides, home=folder / "home", out=folder / out)


def trials_of(study, home, overrides=()):
    """Those of its certification."""
    study = load_study(study, overrides)
    return Trials.of(Bench(study, check(study), Path(home), InlineEngine(), Silent()), "certify")


def certified_days(study, home, overrides):
    trials = trials_of(study, home, overrides)
    rows = trials.instances(trials.bench.study.certify.instances)
    return [d.drop(columns="instance").reset_index(drop=True) for _, d in rows.groupby("instance")]
