"""The decisions of the study `lvdc`, against a search on the simulator itself.

    python -m benchmarks.lvdc [--result FOLDER] [--starts 1000]

The study is run, unless --result names its output folder. The search gets the first starts of the
certification. It is the better of two: the policy's own descent with the simulator in place of the
network, and an evolution strategy that goes on from both that answer and the policy's.
"""

import argparse
import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from orchestrator_tasks.lvdc.model.descent import Descent
from orchestrator_tasks.lvdc.model.designs import Designs
from orchestrator_tasks.lvdc.simulator.impedance import growing_modes, margins

import orchestrator
from benchmarks._measure import target, timed

_STEP = 1e-4  # of a finite difference
_GENERATIONS, _CHILDREN = 60, 40


@dataclass
class Simulated:
    """The surplus at full load, which is nearly always the worst. That favours the search."""

    designs: Designs
    count: int = 0

    def at(self, points: np.ndarray) -> np.ndarray:
        (low, high), simulator = self.designs.bounds, self.designs.simulator
        values = low + points.reshape(-1, len(low)) * (high - low)
        rows = np.hstack([values, np.full((len(values), 2), self.designs.settings.max_load_w)])
        measured = margins(rows, simulator.constants)
        modes, passing = np.zeros(len(rows)), simulator.surplus(*measured) >= 0
        modes[passing] = growing_modes(rows[passing], simulator.constants)
        self.count += len(rows)
        return simulator.surplus(*measured, modes).reshape(points.shape[:-1])

    def slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.at(points)
        ahead = self.at(points[:, None] + _STEP * np.eye(points.shape[1]))
        return values, (ahead - values[:, None]) / _STEP


def evolved(truth: Simulated, start: np.ndarray, point: np.ndarray) -> float:
    """The least change that random steps reach from a design, a few parameters at a time."""
    rng, shape = np.random.default_rng(0), (_CHILDREN, len(start))
    if np.isnan(point).any():
        return np.inf
    best = np.abs(point - start).sum() if truth.at(point) >= 0 else np.inf
    for _ in range(_GENERATIONS):
        move = point - start
        steps = rng.normal(size=shape) * (rng.random(shape) < np.where(move, 0.6, 0.1))
        steps *= np.abs(move).sum() * 0.5 * 0.01 ** rng.random((_CHILDREN, 1))
        children = np.where(move * (move + steps) < 0, start, point + steps).clip(0, 1)
        costs = np.abs(children - start).sum(axis=1)
        children, costs = children[costs < best], costs[costs < best]
        if len(costs) and (passing := truth.at(children) >= 0).any():
            point, best = children[passing][costs[passing].argmin()], costs[passing].min()
    return float(best)


def searched(truth: Simulated, starts: np.ndarray, decided: np.ndarray) -> np.ndarray:
    every = np.ones(starts.shape[1])
    found = Descent(truth, 1, every, every > 0).nearest(starts)
    return np.array(
        [
            min(evolved(truth, start, own), evolved(truth, start, given))
            for start, own, given in zip(starts, found, decided, strict=True)
        ]
    )


def judge(result: Path, count: int) -> list[bool]:
    summary = json.loads((result / "summary.json").read_text())
    designs: Designs = orchestrator.load_policy(result).task.designs
    decisions = pd.read_parquet(result / "decisions.parquet").head(count).dropna(subset="cost")
    (low, high), truth = designs.bounds, Simulated(designs)
    starts, decided = (
        (decisions[[prefix + name for name in designs.names]].to_numpy() - low) / (high - low)
        for prefix in ("start_", "")
    )
    seconds, least = timed(lambda: searched(truth, starts, decided))
    ours, cube = decisions["cost"].mean(), summary["results"]["cube"]
    print(
        f"{len(starts)} starts, {np.count_nonzero(least)} unstable: mean change {ours:.4f}, "
        f"against {least.mean():.4f} from {truth.count:,} simulations in {seconds:.0f} CPU s"
    )
    return [
        target("lvdc, % of decisions that fail, at most",
               100 * summary["certificate"]["failure_rate_bound"], at_most=1),
        target("lvdc, mean change in % above the search", 100 * (ours / least.mean() - 1),
               at_most=15),
        target("lvdc, half-side of the certified cube",
               cube["half_side"] * cube["certificate"]["met"], at_least=0.149),
    ]  # fmt: skip


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.lvdc", description=__doc__)
    parser.add_argument("--result", type=Path)
    parser.add_argument("--starts", type=int, default=1000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as home:
        result = options.result or Path(orchestrator.run("lvdc", home=home).output)
        return 0 if all(judge(result, options.starts)) else 1


if __name__ == "__main__":
    sys.exit(main())
