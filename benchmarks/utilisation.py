"""How busy a study on a budget keeps its workers and licences, by the simulator's own clock.

``python -m benchmarks.utilisation [MEAN_CALL_S [CASE ...]]``. By default a call takes 2 s.
"""

import os
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import orchestrator
from benchmarks._measure import target
from orchestrator.runtime.quiet import ONE_THREAD

STUDY = {
    "name": "sleeper",
    "task": {
        "kind": "custom",
        "simulator": {"function": f"{Path(__file__).with_name('_sleeper.py')}:simulate"},
        "accept": "0.95 <= voltage_pu <= 1.04 and current_pu <= 6",
        "decisions": {
            "solar_3_mw": [0, 5],
            "solar_6_mw": [0, 3],
            "solar_8_mw": [0, 3],
            "solar_8_mvar": [-1, 1],
        },
        "instances": {"load_share": [0.3, 1.0]},
        "maximise": "solar_3_mw + 1.1 * solar_6_mw + 1.2 * solar_8_mw - 2 * losses_mw",
    },
    "certify": {"instances": 321, "max_failure_rate": 0.01},  # as for a simulator without noise
    "promote": {"enabled": False},
}
# The engine, the places for simulations, the budget, and the target in percent.
CASES = {
    "8-workers": ({"workers": 8}, 8, 200, 85),
    "4-licences": ({"workers": 5, "max_concurrent_simulations": 4}, 4, 200, 90),
    "32-workers": ({"workers": 32}, 32, 2000, 75),
}


def run(engine: dict, budget: int, mean_s: float) -> tuple[pd.DataFrame, np.ndarray, dict]:
    """The decisions, the start and end of each call, and the summary."""
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(MEAN_CALL_S=str(mean_s), CALLS_LOG=str(log := Path(home, "calls")))
        study = {**STUDY, "engine": engine, "budget": {"simulations": budget}}
        summary = orchestrator.run(study, home=home)
        calls = np.loadtxt(log)
        decisions = pd.read_parquet(Path(summary.output, "decisions.parquet"))
    return decisions, calls[np.argsort(calls[:, 0])], summary.to_dict()


def busy_percent(calls: np.ndarray, places: int) -> float:
    return 100 * np.diff(calls).sum() / (places * np.ptp(calls))


def main() -> int:
    os.environ.update(ONE_THREAD)
    mean_s, met = float(sys.argv[1]) if sys.argv[1:] else 2.0, True
    expected = cache(lambda budget: run({"kind": "inline"}, budget, 0)[0])
    for name in sys.argv[2:] or CASES:
        engine, places, budget, goal = CASES[name]
        decisions, calls, summary = run(engine, budget, mean_s)
        learning, load = calls[: summary["simulations"]["learning"]], os.getloadavg()[1]
        pd.testing.assert_frame_equal(decisions, expected(budget), check_exact=True)
        at_once = max(
            ((calls[:, 0] <= start) & (start < calls[:, 1])).sum() for start in calls[:, 0]
        )
        stages = ", ".join(f"{stage} {s:.0f} s" for stage, s in summary["seconds"].items())
        print(
            f"{name}: {len(calls)} calls in {np.ptp(calls):.0f} s, at most {at_once} at once, with "
            f"the inline engine's decisions. Busy for {busy_percent(calls, places):.1f} %, by the "
            f"summary {summary['utilisation']['percent']:.1f} %. For the {len(learning)} calls "
            f"that it learnt from: {busy_percent(learning, places):.1f} %. Stages: {stages}. "
            f"Load: {load:.1f} on {os.cpu_count()} cores.",
            flush=True,
        )
        met &= target(f"{name} busy, %", busy_percent(calls, places), at_least=goal)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
