"""Studies with unknowns and envelopes whose true failure rates and optima have closed forms."""

import json
import textwrap

import orchestrator

# One limit on x + y + error, so a decision's chance to fail is a normal tail.
FORECAST = """
def simulate(x, y, rating, error, outage=0):
    return {"spare": rating - outage - x - y - error, "loss": 0.1 * (x + error) ** 2}
"""
FORECAST_TASK = {
    "accept": "spare >= 0",
    "decisions": {"x": [0, 1], "y": [0, 2]},
    "instances": {"rating": [1.5, 2.0]},
    "unknowns": {"error": {"sd": 0.1}},
    "maximise": "2 * x + y - loss",
}

# Export at one home lowers the voltage of another, so full use is not the worst one.
COUPLING = [[1.0, -0.6, 0.3], [-0.5, 0.9, 0.4], [0.2, 0.3, 0.8]]
STREET = f"""import numpy as np


def simulate(kw, load, error=0.0):
    coupling = np.array({COUPLING})
    return {{"rise": (coupling @ kw - load + error).tolist()}}
"""
STREET_TASK = {
    "accept": "-3 <= rise <= 2",
    "decisions": {"kw": {"low": 0.2, "high": 4, "size": 3, "envelope_from": 0}},
    "instances": {"load": [0.2, 0.8]},
    "maximise": "sum(kw)",
}


def written(folder, source, task, budget=60, **sections):
    (folder / "sim.py").write_text(textwrap.dedent(source))
    task = {"kind": "custom", "simulator": {"function": "sim.py:simulate"}, **task}
    content = {
        "name": folder.name,
        "task": {key: value for key, value in task.items() if value is not None},
        "budget": {"simulations": budget},
        "certify": {"max_failure_rate": 0.1},
        "engine": {"kind": "inline"},
        **sections,
    }
    (folder / "study.yaml").write_text(json.dumps(content))
    return folder / "study.yaml"


def run(folder, home, source, task, **sections):
    summary = orchestrator.run(written(folder, source, task, **sections), home=home)
    assert summary.met, summary.verdict
    return summary, orchestrator.load_policy(summary.output, home)
