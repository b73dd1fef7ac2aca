"""Custom tasks on a convex and a non-convex region with known optima.

python -m benchmarks.own_study [SEEDS [KEY=VALUE ...]]
"""

import runpy
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import orchestrator
from benchmarks._measure import target
from orchestrator.cli.init import init

WAVE = """
from math import sin

def simulate(x, y, level, phase):
    return y >= level + 0.1 * sin(9 * x + phase) + 0.1 * sin(2 * phase)
"""
WAVE_STUDY = """
name: wave
task:
  kind: custom
  simulator: {function: "simulator.py:simulate"}
  accept: above
  decisions: {x: [0, 1], y: [0, 1]}
  instances: {level: [0.3, 0.6], phase: [0, 2]}
  minimise: 0.3 * x + y
certify: {instances: 300, max_failure_rate: 0.02, attempts: 1}
"""
COMPARED = 100  # of the certification's decisions


def feeder(folder: Path) -> Callable[[pd.Series], float]:
    """The study that ``init`` writes. SLSQP on the simulator itself gives the optimum."""
    init(folder)
    simulate = runpy.run_path(str(folder / "simulator.py"))["simulate"]

    def optimum(row: pd.Series) -> float:
        load = row["town_mw"] + row["village_mw"]

        def slack(x: np.ndarray) -> list[float]:
            out = simulate(*x, row["town_mw"], row["village_mw"])
            return [100 * (out["voltage_pu"] - 0.95), 5.5 - out["current_pu"], load - x.sum()]

        return minimize(
            lambda x: 40 * load + 30 * x[0] + 110 * x[1],
            [1.0, 1.0],
            bounds=[(0, 4), (0, 3)],
            constraints={"type": "ineq", "fun": slack},
        ).fun

    return optimum


def wave(folder: Path) -> Callable[[pd.Series], float]:
    """Non-convex in both the decisions and the instance. A fine grid gives the optimum."""
    folder.mkdir()
    (folder / "simulator.py").write_text(WAVE)
    (folder / "study.yaml").write_text(WAVE_STUDY)
    x = np.linspace(0, 1, 10_001)

    def optimum(row: pd.Series) -> float:
        waves = np.sin(9 * x + row["phase"]) + np.sin(2 * row["phase"])
        return np.min(0.3 * x + row["level"] + 0.1 * waves)

    return optimum


def measured_wave(folder: Path) -> Callable[[pd.Series], float]:
    """The same, from a simulator that tells by how much a point is above the waves."""
    optimum = wave(folder)
    source = WAVE.replace("y >= ", "y - (").replace("phase)\n", "phase))\n")
    (folder / "simulator.py").write_text(source)
    head = WAVE_STUDY.replace("accept: above", "accept: above >= 0").partition("certify")[0]
    (folder / "study.yaml").write_text(head + "budget: {simulations: 200}\n")
    return optimum


def gap_percent(decisions: pd.DataFrame, optimum: Callable[[pd.Series], float]) -> float:
    rows = decisions[decisions["verified"]].head(COMPARED)
    return 100 * (rows["cost"].sum() / rows.apply(optimum, axis=1).sum() - 1)


def main(seeds: int = 1, *overrides: str) -> bool:
    met = []
    for write, most in ((feeder, 0.5), (measured_wave, 2.0), (wave, 6.0)):
        with tempfile.TemporaryDirectory() as temporary:
            folder, gaps = Path(temporary, "study"), []
            optimum = write(folder)
            for seed in range(seeds):
                changes = [f"seed={seed}", "engine.kind=inline", "promote.enabled=false"]
                changes += overrides
                summary = orchestrator.run(folder, overrides=changes, home=temporary)
                decisions = pd.read_parquet(Path(summary.output, "decisions.parquet"))
                gaps.append(gap_percent(decisions, optimum))
                met.append(summary.met)
                print(
                    f"{write.__name__}, seed {seed}: {summary.simulations.learning:,} and "
                    f"{summary.simulations.certification:,} simulations, "
                    f"gap {gaps[-1]:.3f} %. {summary.verdict}"
                )
        met.append(target(f"{write.__name__}: largest gap (%)", max(gaps), at_most=most))
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:2]), *sys.argv[2:]) else 1)
