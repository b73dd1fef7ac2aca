"""The comparison as results, and as the paper's Table I and figures 3 and 4."""

from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.findings import Measured
from orchestrator.contract.problem import decided
from orchestrator.learning.training import Trained
from orchestrator.plots import BLUE, GREEN, INK, RED, new_figure
from orchestrator.report.exhibits import mark_margin, tabled
from orchestrator.report.numbers import percent, shown
from orchestrator.surrogates import Network
from orchestrator.task import Findings, Section

from ..model.losses import DIVERGED, UNSETTLED
from ..model.networks import logits
from .comparison import (
    BARE_LIMITS,
    BEST_SECURE,
    INTACT_OPTIMUM,
    N1_OPTIMUM,
    NETWORK,
    PLAIN,
    SWEEP,
    Attempt,
)

_TITLES = {
    INTACT_OPTIMUM: "Intact optimum",
    N1_OPTIMUM: "N-1 optimum",
    BEST_SECURE: "Best secure dispatch found",
    PLAIN: "Before refinement",
    SWEEP: "Network",
    BARE_LIMITS: "Learned limits, without margins",
    NETWORK: "The policy",
}


def findings(attempts: list[Attempt], trained: Trained | Measured, margin: float) -> Findings:
    best = next((a.decisions["cost"] for a in attempts if a.method == BEST_SECURE), None)
    if best is None:
        return Findings(verdict="No simulated dispatch was secure, so nothing is compared.")
    rows = pd.DataFrame([_figures(attempt, best) for attempt in attempts])
    rows = rows.iloc[np.lexsort([rows["margin"], rows["method"].map(list(_TITLES).index)])]
    ours = rows[rows["method"] == NETWORK].iloc[0]
    sections = [_table(rows, len(best))]
    if isinstance(trained, Trained):
        sections.append(_against_margin(rows, margin))
        if isinstance(network := trained.constraint.surrogate, Network):
            highest = max(rows["margin"].max(), 1.0)
            sections.append(_classification(trained, network, highest, margin))
    draws, secure = shown(len(best)), shown(ours["secure"])
    verdict = f"Of the {draws} compared price draws, {secure} have a secure decision"
    if np.isfinite(ours["gap_percent"]):
        verdict += (
            f". The decisions cost {shown(ours['mean_cost'], 5)} on average, "
            f"{percent(ours['gap_percent'])} above the best secure dispatches that a local search "
            "on the simulator finds"
        )
    decisions = [a.decisions.assign(method=a.method, margin=a.margin) for a in attempts]
    return Findings(
        results={_key(row): _numbers(row) for _, row in rows.iterrows()},
        sections=sections,
        decisions=pd.concat(decisions, ignore_index=True),
        verdict=verdict + ".",
    )


def _figures(attempt: Attempt, best: pd.Series) -> dict[str, Any]:
    rows, made = attempt.decisions, decided(attempt.decisions)
    base = best[made].sum()
    figures = {
        "method": attempt.method,
        "margin": attempt.margin,
        "mean_cost": rows["cost"].mean(),
        "gap_percent": 100 * (rows["cost"].sum() - base) / abs(base) if base else np.nan,
        "secure": int(rows["verified"].sum()),
        "secure_percent": 100 * rows["verified"].mean(),
        "undecided": int((~made).sum()),
    }
    if "loss_rounds" not in rows:
        return figures
    return figures | {
        "loss_rounds": rows["loss_rounds"].mean(),
        **{name: int((rows["loss_outcome"] == name).sum()) for name in (UNSETTLED, DIVERGED)},
        "decision_cpu_s": attempt.cpu_s / len(rows),
    }


def _key(row: pd.Series) -> str:
    swept = row["method"] in (SWEEP, PLAIN)
    return f"{row['method']}_{row['margin']:g}".replace(".", "_") if swept else row["method"]


def _numbers(row: pd.Series) -> dict[str, float]:
    return {str(name): float(value) for name, value in row.drop("method").dropna().items()}


def _table(rows: pd.DataFrame, draws: int) -> Section:
    titles = {
        "method": "Method",
        "margin": "Margin ε",
        "mean_cost": "Mean cost",
        "gap_percent": "Above best (%)",
        "secure_percent": "Secure (%)",
        "undecided": "No decision",
        "loss_rounds": "Loss rounds",
        "decision_cpu_s": "CPU time (s)",
    }
    titles = {name: title for name, title in titles.items() if name in rows}
    table = tabled(rows.assign(method=rows["method"].map(_TITLES)).round(3), titles)
    text = (
        f"Table I of Venzke et al., on {shown(draws)} price draws that nothing was tuned on. The "
        "first three rows are local searches on the simulator's equations, so not proved global. "
        "The others come from the MILP with no security check, and the simulator judges them "
        "afterwards. Costs use the slack's simulated output and cover the draws with a decision."
    )
    if UNSETTLED in rows:
        text += (
            f" Over all rows, the losses did not settle in {shown(rows[UNSETTLED].sum())} "
            f"decisions, and the intact power flow diverged in {shown(rows[DIVERGED].sum())}."
        )
    return Section("What security costs", text, table=table)


def _against_margin(rows: pd.DataFrame, margin: float) -> Section:
    figure, (secure, cost) = new_figure(1, 2, height_in=3.6)
    for methods, colour, label in (
        ((NETWORK, SWEEP), BLUE, _TITLES[SWEEP]),
        ((PLAIN,), RED, _TITLES[PLAIN]),
    ):
        if len(part := rows[rows["method"].isin(methods)].sort_values("margin")):
            secure.plot(part["margin"], part["secure_percent"], "o-", color=colour, label=label)
            cost.plot(part["margin"], part["mean_cost"], "o-", color=colour)
    best = rows["mean_cost"][rows["method"] == BEST_SECURE].iloc[0]
    cost.axhline(best, color=GREEN, linewidth=1.2, label=_TITLES[BEST_SECURE])
    mark_margin(secure, margin, "Secure decisions (%)", named=False)
    mark_margin(cost, margin, "Mean cost")
    secure.set(ylim=(-3, 103))
    figure.legend(loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    text = (
        "Figure 3 of Venzke et al., on the same draws. Optima lie on the learned boundary, so "
        "without a margin many fall on the wrong side of the true one. A draw with no decision "
        "counts as not secure."
    )
    return Section("Security and cost against the margin", text, figure)


def _classification(trained: Trained, network: Network, highest: float, margin: float) -> Section:
    constraint, rows = trained.constraint, trained.test
    points, truth = constraint.features.values(rows), constraint.target.accepted(rows)
    margins = np.linspace(0, 1.25 * highest, 101)
    z, slack = logits(network, points), constraint.cuts.slack(points)
    right = ((z > margins[:, None]) & (slack >= 0)) == truth
    figure, axes = new_figure(height_in=3.4)
    for among, colour, label in (
        (np.ones_like(truth), INK, "Accuracy"),
        (truth, BLUE, "Secure rows accepted (TPR)"),
        (~truth, RED, "Insecure rows rejected (TNR)"),
    ):
        if among.any():
            axes.plot(margins, 100 * right[:, among].mean(axis=1), color=colour, label=label)
    mark_margin(axes, margin, "Share of the rows (%)")
    figure.legend(loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    text = (
        f"Figure 4 of Venzke et al., here on the {shown(len(rows))} held-out rows only. A row is "
        "accepted where the network's logit exceeds ε."
    )
    return Section("Classification against the margin", text, figure)
