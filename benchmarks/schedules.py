"""A day-ahead study against a search on its simulator, and the price of ten scenarios.

python -m benchmarks.schedules [day] [scenarios]
"""

import contextlib
import runpy
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import orchestrator
from benchmarks._measure import target, timed

EXAMPLES = Path(__file__).parents[1] / "examples"
DAYS = 4
OUTAGES = """
import numpy as np
from pypower.api import case30, ppoption, runpf

def simulate(load_share, outage, **outputs_mw):
    case = case30()
    case["bus"][:, 2:4] *= load_share
    case["gen"][1:, 1] = [outputs_mw[f"gen_{row}_mw"] for row in range(1, 6)]
    if outage != "none":
        case["branch"][outage, 10] = 0
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    if not converged:
        return {"converged": False}
    branch = solved["branch"]
    loading = np.hypot(branch[:, 13], branch[:, 14]) / branch[:, 5]
    return {"converged": True, "loading": loading, "slack_mw": solved["gen"][0, 1]}
"""


def searched(example, day):
    """Sequential linear programming with the simulator's own slopes, by finite differences."""
    point, reach = np.zeros((24, 2)), 80.0

    def measure(at, load_share):
        out = example["simulate"](*at, load_share)
        return np.array([out["export_kw"], *out["voltage_pu"].values()])

    for _ in range(12):
        m = example["build"]()
        m.rows = pyo.ConstraintList()
        for t, hour in enumerate(day.itertuples()):
            m.price[t], m.sun_kw[t] = hour.price, hour.sun_kw
            m.solar_kw[t].setlb(0)
            here = measure(point[t], hour.load_share)
            slopes = [
                (measure(point[t] + 0.1 * step, hour.load_share) - here) / 0.1 for step in np.eye(2)
            ]
            moves = (m.battery_kw[t] - point[t, 0], m.solar_kw[t] - point[t, 1])
            export, *voltages = (
                h + a * moves[0] + b * moves[1] for h, a, b in zip(here, *slopes, strict=True)
            )
            m.rows.add(m.export_kw[t] == export)
            for row in [
                *((0.93, v, 1.05) for v in voltages),
                *((-reach, move, reach) for move in moves),
            ]:
                m.rows.add(row)
        revenue = orchestrator.solve(m).objective
        point = np.array([[pyo.value(m.battery_kw[t]), m.solar_kw[t].value] for t in range(24)])
        reach *= 0.6
    return revenue


def day(home):
    folder = EXAMPLES / "day_ahead"
    summary = orchestrator.run(folder, overrides=["engine.kind=inline"], home=home)
    print(summary.verdict)
    policy, days = (
        orchestrator.load_policy(summary.output),
        pd.read_csv(folder / "days.csv").tail(24 * DAYS),
    )
    seconds, _ = timed(lambda: policy.decide(days.head(24)), repeat=2)
    ours = policy.decide(days, verify=True)["objective"].sum()
    example = runpy.run_path(str(folder / "battery.py"))
    with contextlib.chdir(EXAMPLES / "opendss"):
        best = sum(searched(example, days.iloc[24 * n : 24 * n + 24]) for n in range(DAYS))
    return [
        target("day: certified", summary.met, at_least=1),
        target("day: simulations", summary.simulations.learning, at_most=1000),
        target("day: revenue below the search's (%)", 100 * (best - ours) / abs(best), at_most=1.5),
        target("day: seconds to decide", seconds, at_most=2),
    ]


def scenarios(home):
    """Both runs have budget to spare, and stop when more would not help."""
    Path(home, "outages.py").write_text(OUTAGES)
    sizes_mw, prices = (80, 50, 55, 30, 40), (50, 15, 20, 25, 60)
    task = {
        "kind": "custom",
        "simulator": {"function": f"{home}/outages.py:simulate"},
        "accept": "converged and loading <= 1.2 and 0 <= slack_mw <= 80",
        "decisions": {f"gen_{n}_mw": [0, size] for n, size in enumerate(sizes_mw, 1)},
        "instances": {"load_share": [0.6, 0.8]},
        "minimise": "45 * slack_mw"
        + "".join(f" + {p} * gen_{n}_mw" for n, p in enumerate(prices, 1)),
    }
    spent, times, met = [], [], []
    for outages in (["none"], ["none", 0, 3, 5, 6, 14, 17, 26, 27, 35]):
        study = {
            "name": f"outages-{len(outages)}",
            "task": task | {"scenarios": {"outage": outages}},
        }
        settings = {"engine.kind": "inline", "certify.max_failure_rate": 0.05}
        seconds, summary = timed(partial(orchestrator.run, study, overrides=settings, home=home))
        counted = f"{summary.simulations.learning} simulations, and {seconds:.0f} s besides"
        print(f"{len(outages)}: {counted}. {summary.verdict}")
        times.append(seconds)
        spent.append(summary.simulations.learning)
        met.append(target(f"scenarios: {len(outages)} certified", summary.met, at_least=1))
    met.append(target("scenarios: CPU of ten against one", times[1] / times[0], at_most=3))
    return [
        *met,
        target("scenarios: simulations of ten against one", spent[1] / spent[0], at_most=3),
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        parts = [
            part for part in (day, scenarios) if part.__name__ in sys.argv[1:] or not sys.argv[1:]
        ]
        results = [met for part in parts for met in part(temporary)]
    sys.exit(0 if all(results) else 1)
