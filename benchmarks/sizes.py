"""How time and memory grow with the number of inputs, on a feeder with 4 limits for each input.

python -m benchmarks.sizes [INPUTS ...]
"""

import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import orchestrator
from benchmarks import _feeder
from benchmarks._measure import target, timed

_SIMULATIONS_FOR_AN_INPUT, _LEAST_BUDGET = 5, 200
_COMPARED, _TIMED = 3, 50  # instances


def measure(inputs):
    homes, budget = inputs // 2, max(_SIMULATIONS_FOR_AN_INPUT * inputs, _LEAST_BUDGET)
    loads = np.random.default_rng(2027).uniform(*_feeder.LOAD_KW, (_TIMED, homes))
    with tempfile.TemporaryDirectory() as home:
        # The simulator has a process of its own, so its time is left out.
        seconds, summary = timed(lambda: orchestrator.run(_feeder.study(homes, budget), home=home))
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        policy = orchestrator.load_policy(summary.output)
        instances = pd.DataFrame(loads, columns=_feeder.columns("load_kw", homes))
        deciding, decisions = timed(lambda: policy.decide(instances, uncertified=True), repeat=2)
    exports = decisions[_feeder.columns("export_kw", homes)].to_numpy()
    ours = sum(map(_feeder.gain, exports[:_COMPARED], loads))
    best = sum(map(_feeder.optimum, loads[:_COMPARED]))
    return {
        "inputs": 2 * homes,
        "simulations": summary.simulations.learning,
        "certified": summary.met,
        "gap, %": 100 * (1 - ours / best),
        "CPU s": seconds,
        "peak MB": peak_mb,
        "decision, ms": 1000 * deciding / _TIMED,
    }


def main(*sizes):
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # each with its own peak
        table = pd.DataFrame(pool.map(measure, sizes or (30, 102, 300)))
    print(table.round(3).to_string(index=False))
    growth = table.iloc[-1][["CPU s", "inputs"]] / table.iloc[0][["CPU s", "inputs"]]
    return all(
        [
            target("share certified", table["certified"].mean(), at_least=1),
            target("largest gap (%)", table["gap, %"].max(), at_most=1),
            target(
                "time over the square of inputs", growth.iloc[0] / growth.iloc[1] ** 2, at_most=1
            ),
        ]
    )


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:])) else 1)
