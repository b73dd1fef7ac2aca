"""Made-up evidence, with every part present."""

import numpy as np
import pandas as pd

from orchestrator.certifying.certificate import Certificate
from orchestrator.contract.findings import Section
from orchestrator.plots import new_figure
from orchestrator.report.evidence import Evidence, MarginTrial, Simulations, Summary
from orchestrator.sections import Study, TaskSettings


def trial(number, margin, **changes):
    fields = {
        "params": {"max_depth": 8 + number % 3, "criterion": "gini"},
        "instances": 500,
        "unsolved": int(400 * margin**2),
        "violations": int(200 * np.exp(-margin / 0.004)),
        "mean_cost": 41_000 * (1 + margin / 10),
        "cost_gap_percent": 0.01 + 10 * margin,
        "test_error": 0.008 + 0.001 * (number % 3),
        "chosen": number == 8,
    }
    return MarginTrial(number, margin, **fields | changes)


def evidence():
    study = Study(name="north", description="A made-up study.", task=TaskSettings(kind="toy"))
    summary = Summary(
        study="north",
        run_id="0123456789abcdef" * 2,
        met=True,
        verdict="The policy is fit for use.",
        output="out",
        simulations=Simulations(21_000, 4000),
        margin=0.0213,
        surrogate={"accuracy": 0.9912, "false_accept_rate": 0.004},
        certificate=Certificate.issue(study.certify, 1000, unsolved=1, violations=3),
        cost_gap_percent=0.223,
        seconds={"label": 12.1, "learn": 20.4, "refine": 31.0, "calibrate": 18.2, "certify": 4.4},
        results={},
    )
    trials = [trial(i, m) for i, m in enumerate([0, *np.geomspace(2e-4, 0.3, 12)])]
    rounds = [
        {"failure_rate": 0.8 / n**2, "unsolved": 0, "violations": 160 // n**2}
        | {"mean_cost": 41_000 - 90 / n, "rows": 16_000 + 900 * n, "cuts": 0}
        for n in range(1, 7)
    ]
    figure, axes = new_figure(height_in=2)
    axes.plot([0, 1], [2, 1])
    own = Section("Line loading", "The task's own.", figure, pd.DataFrame({"line": ["a"], "mw": 7}))
    return Evidence(study, summary, trials, rounds, [own])
