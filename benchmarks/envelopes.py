"""The bundled study `envelopes`, beside what distribution networks do today.

python -m benchmarks.envelopes [SEED]

Every method sets limits for the same fresh half hours, from their forecasts. A half hour fails if,
as the load and the voltage turn out, some use of its limits breaks one of the feeder's. That use is
sought without the policy's help, at the corners that the simulator's own slopes point to.
The rivals give each home the same share of its inverter, and are tuned on the very half hours that
judge them, which favours them.
"""

import runpy
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import orchestrator
from benchmarks._measure import target
from benchmarks._search import flat
from orchestrator.settings.loading import load_study
from orchestrator.simulators.acceptance import conditions
from orchestrator.study.loop import check

TRIALS = 2000  # a rate of 2 % is then known to 0.3 points
HOURS_A_DAY = 24
STUDY = load_study("envelopes")
EXPORT = STUDY.task.decisions["export_kw"]
INVERTERS_KW = np.array(EXPORT.high)
LIMITS = [c for c in conditions(STUDY.task.accept) if isinstance(c.value, float)]
simulate = runpy.run_path(str(STUDY.task.simulator.function.file))["simulate"]


def excess(used_kw, given):
    """By how much each voltage and current is beyond its limit, as a share of that."""
    found = simulate(dict(zip(EXPORT.names, used_kw, strict=True)), **given)
    return np.concatenate(
        [(1 if "<" in c.comparison else -1) * (flat(found[c.output]) / c.value - 1) for c in LIMITS]
    )


def corners(given):
    """For each limit, the homes whose export pushes towards it; and all homes, and none."""
    found = [np.ones(len(INVERTERS_KW)), np.zeros(len(INVERTERS_KW))]
    for share in (0.1, 0.3, 0.6):
        middle = share * INVERTERS_KW
        moved = [excess(middle + step, given) for step in 0.01 * np.eye(len(middle))]
        found += list((moved > excess(middle, given)).T)
    return np.unique(found, axis=0)


def worst(limits_kw, given, uses):
    return max(excess(use * limits_kw, given).max() for use in uses)


def largest_share(given, uses):
    def at(share):
        return worst(share * INVERTERS_KW, given, uses)

    if at(0) > 0:
        return 0.0
    return 1.0 if at(1) <= 0 else brentq(at, 0, 1, xtol=1e-4)


def policy_limits(forecasts, seed, *changes):
    with tempfile.TemporaryDirectory() as home:
        start = time.process_time()
        overrides = [f"seed={seed}", "engine.kind=inline", *changes]
        summary = orchestrator.run("envelopes", overrides=overrides, home=home)
        print(summary.verdict, summary.simulations, f"{time.process_time() - start:.0f} CPU s")
        made = orchestrator.load_policy(summary.output).decide(forecasts, uncertified=True)
    return summary.met, made[[f"export_kw[{name}]" for name in EXPORT.names]].to_numpy()


def main(seed=0):
    rng, unknowns = np.random.default_rng(2026), STUDY.task.unknowns
    forecasts = check(STUDY).instances(TRIALS, rng)[list(STUDY.task.instances)]
    exact = {"load_error": np.zeros(3), "grid_error_pu": 0.0}
    expected = [row | exact for row in forecasts.to_dict("records")]
    outcomes = [
        row | {name: rng.normal(0, item.sd, item.size) for name, item in unknowns.items()}
        for row in expected
    ]
    uses = corners(expected[0])
    print(f"{TRIALS} half hours, each checked at {len(uses)} corners")

    rows, met = {}, []
    for name, changes in {
        "policy, largest total": [],
        "policy, equal shares": ["task.decisions.export_kw.share=equal"],
    }.items():
        certified, limits = policy_limits(forecasts, seed, *changes)
        failed = [
            np.isnan(row).any() or worst(row, given, uses) > 0
            for row, given in zip(limits, outcomes, strict=True)
        ]
        rows[name] = np.nan_to_num(limits).sum(axis=1).mean(), np.mean(failed)
        met.append(target(f"{name}: certified", certified, at_least=1))
        met.append(target(f"{name}: failed (%)", 100 * np.mean(failed), at_most=5))

    rate = max(failed for _, failed in rows.values())
    safe = np.array([largest_share(given, uses) for given in outcomes])
    bisected = np.array([largest_share(given, [1.0]) for given in expected])
    factor = np.quantile(safe / bisected, rate)
    for name, shares in {
        "bisection on the forecast, under full use": bisected,
        f"the same, derated to {100 * factor:.0f} %": factor * bisected,
        "one share at all times": np.full(TRIALS, np.quantile(safe, rate)),
        "equal shares, in hindsight": safe,
    }.items():
        rows[name] = shares.mean() * INVERTERS_KW.sum(), np.mean(shares > safe)

    table = pd.DataFrame(rows, ["kWh offered a day", "failed, %"]).T * [HOURS_A_DAY, 100]
    print(table.round(1).to_string())
    energy = table["kWh offered a day"].to_numpy()
    met.append(target("largest total against the derating", energy[0] / energy[3], at_least=1))
    met.append(target("equal shares against the derating", energy[1] / energy[3], at_least=1))
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:])) else 1)
