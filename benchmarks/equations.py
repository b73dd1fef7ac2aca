"""A few equations fitted together, beside a least-squares equation for each limit.

python -m benchmarks.equations

Both learn from the same simulations. The least-squares equations get one margin, in standard
deviations of their residuals, which is tuned on the very instances that judge them: that favours
them. It is the least with which they fail no more often than the certificate allows.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import orchestrator
from benchmarks import _feeder
from benchmarks._measure import target
from orchestrator.methods.emulator.warm_start import Inheritance
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

_HOMES, _BUDGET, _INSTANCES, _RISK = 6, 200, 300, 0.01
_SIZE = {"count": 6, "terms": 8}
_MARGINS = np.arange(0, 8, 0.1)
EXPORTS, LOADS = (_feeder.columns(name, _HOMES) for name in ("export_kw", "load_kw"))


def judged(exports, loads):
    """The mean gain, and the share of decisions that the simulator rejects."""
    worst = np.array([_feeder.excess(*pair).max() for pair in zip(exports, loads, strict=True)])
    return np.mean(list(map(_feeder.gain, exports, loads))), np.mean(worst > 0)


def least_squares(points, loads):
    """The number of equations, and their decisions under the least margin that keeps the risk."""
    x = np.column_stack([points[EXPORTS + LOADS], np.ones(len(points))])
    pairs = [(row[:_HOMES], row[_HOMES:-1]) for row in x]
    y = np.array([[*_feeder.excess(*pair), _feeder.gain(*pair)] for pair in pairs])
    weights = np.linalg.lstsq(x, y)[0].T
    limits, gain, deviations = weights[:-1], weights[-1], (y - x @ weights.T).std(axis=0)[:-1]
    for margin in _MARGINS:
        sides = -loads @ limits[:, _HOMES:-1].T - limits[:, -1] - margin * deviations
        found = [
            linprog(-gain[:_HOMES], limits[:, :_HOMES], side, bounds=_feeder.EXPORT_KW).x
            for side in sides
        ]
        if judged(found, loads)[1] <= _RISK:
            break
    return len(limits), found


def main():
    loads = np.random.default_rng(2027).uniform(*_feeder.LOAD_KW, (_INSTANCES, _HOMES))
    study = _feeder.study(_HOMES, _BUDGET, equations=_SIZE, certify={"max_failure_rate": _RISK})
    with tempfile.TemporaryDirectory() as home:
        summary = orchestrator.run(study, home=home)
        policy = orchestrator.load_policy(summary.output)
        ours = policy.decide(pd.DataFrame(loads, columns=LOADS), uncertified=True)
        larger = load_study(study, {"budget.simulations": 2 * _BUDGET})
        task = check(larger)
        points = Inheritance(Path(home), larger, task, task.ranges).points()
    sides = {
        "fitted together": (summary.surrogate["equations"], ours[EXPORTS].to_numpy()),
        "least squares": least_squares(points, loads),
    }
    best, gaps = np.mean(list(map(_feeder.optimum, loads))), []
    print(f"On {len(points)} simulations and {_INSTANCES} instances:")
    for name, (count, exports) in sides.items():
        gain, failed = judged(exports, loads)
        gaps.append(100 * (1 - gain / best))
        print(f"{name}: {count} equations, {gaps[-1]:.2f} % from the optimum, {failed:.1%} failed")
    certified = target("certified", summary.met, at_least=1)
    return target("their gap over ours", gaps[1] / gaps[0], at_least=1) and certified


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
