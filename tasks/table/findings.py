"""What a table study can show without a simulator: test rows, example decisions and regions."""

from typing import Any

import numpy as np
import pandas as pd

from orchestrator.contract.problem import decided
from orchestrator.learning.constraint import LearnedConstraint
from orchestrator.learning.training import Trained
from orchestrator.plots import BLUE, GREY, RED, new_figure
from orchestrator.report.exhibits import mark_margin
from orchestrator.report.numbers import percent, shown
from orchestrator.surrogates import Trees
from orchestrator.task import Findings, InputError, Lab, Section

from .model import Nearest
from .settings import TableSettings

_MARGINS = 11
_FEWEST_ROWS = 10  # behind a share that is plotted
_FEATURES_SHOWN = 25
_REGIONS = {
    "reliable": ("The largest accepted cube", "Half its side is {} of each range"),
    "volume": ("The largest accepted box", "It holds {} of the space"),
}


def findings(settings: TableSettings, lab: Lab, trained: Trained, margin: float) -> Findings:
    constraint, names = trained.constraint, list(settings.bounds)
    if settings.regions and not isinstance(constraint.surrogate, Trees):
        raise InputError("task.regions needs a tree model in learn.model")
    nearest = Nearest(settings, constraint, margin, lab.study.solve)
    test = trained.test[list(constraint.features.columns)].set_axis(names, axis="columns")
    truth, predicted = constraint.target.accepted(trained.test), constraint.predict(trained.test)
    starts = test[~truth & ~predicted].head(settings.examples).reset_index(drop=True)
    size = lab.study.solve.batch
    batches = [starts.iloc[at : at + size] for at in range(0, max(len(starts), 1), size)]
    made = lab.keep("examples", lambda: pd.concat(lab.map(Nearest.decide, nearest, batches)))
    made = made.reset_index(drop=True)
    regions = lab.keep("regions", lambda: lab.map(Nearest.region, nearest, settings.regions))

    accuracy = float(np.mean(truth == predicted))
    results: dict[str, Any] = {
        "checked_on_simulator": False,
        "rows": len(trained.train) + len(test),
        "test_rows": len(test),
        "majority_accuracy": max(truth.mean(), 1 - truth.mean()),
        "examples": {"rows": len(made), "optimal": int((made["status"] == "optimal").sum())},
        **dict(zip(settings.regions, regions, strict=True)),
    }
    sections = [_test_rows(constraint, test.to_numpy(), truth, margin)]
    if decided(made).any():
        results["examples"]["mean_cost"] = made["cost"].mean()
        sections.append(_moves(settings, starts, made))
    for kind, region in zip(settings.regions, regions, strict=True):
        sections.append(_box(kind, region, test, truth))
    return Findings(
        results=results,
        sections=sections,
        decisions=pd.concat([made.assign(verified=False), starts.add_prefix("given ")], axis=1),
        verdict=(
            "Nothing was checked on a simulator: the policy's decisions are points that the "
            f"surrogate accepts, and it labels {percent(100 * accuracy)} of {shown(len(test))} "
            "test rows correctly."
        ),
        policy_settings=settings,
        ranges={
            name: (float(low), float(high))
            for name, low, high in zip(names, constraint.low, constraint.high, strict=True)
        },
    )


def widest_margins(constraint: LearnedConstraint, points: np.ndarray) -> np.ndarray:
    """The largest margin at which each point is accepted; negative for a rejected one."""
    surrogate = constraint.surrogate
    scores = surrogate.scores(points)
    lead = scores[:, 1] - scores[:, 0]
    if isinstance(surrogate, Trees) and surrogate.single:
        leaves = surrogate.leaves()
        own = leaves[np.searchsorted(leaves.node, surrogate.apply(points)[0])]
        lead = (np.minimum(points - own.lower, own.upper - points) / constraint.ranges).min(axis=1)
    elif isinstance(surrogate, Trees) and surrogate.average:
        lead = lead / 2
    return np.where(surrogate.predict(points).astype(bool), lead, -1.0)


def _test_rows(
    constraint: LearnedConstraint, points: np.ndarray, truth: np.ndarray, margin: float
) -> Section:
    widest = widest_margins(constraint, points)
    margins = np.linspace(0, constraint.max_margin, _MARGINS)
    passed = widest >= margins[:, None]
    # A decision lies at its margin, not beyond it, so the rows just past it are its likeness.
    band = passed & (widest < margins[:, None] + margins[1])

    def share(rows: np.ndarray) -> np.ndarray:
        counts = rows.sum(axis=1)
        return 100 * (rows & truth).sum(axis=1) / np.where(counts >= _FEWEST_ROWS, counts, np.nan)

    table = pd.DataFrame(
        {
            "Margin": margins,
            "Rows that pass": passed.sum(axis=1),
            "Truly accepted (%)": share(passed),
            "Rows that only just pass": band.sum(axis=1),
            "Of these, truly accepted (%)": share(band),
        }
    )
    figure, axes = new_figure(height_in=3.2)
    axes.plot(margins, share(passed), marker="o", ms=4, color=BLUE, label="All rows that pass")
    axes.plot(margins, share(band), marker="o", ms=4, color=RED, label="Rows that only just pass")
    mark_margin(axes, margin, "Truly accepted (%)")
    axes.set(ylim=(None, 102))
    axes.legend(frameon=False, loc="lower right")
    text = (
        "The table's own labels, on the test rows that the surrogate accepts at each margin. A "
        "nearest point only just passes, so the red line is the better guide to it, and even that "
        "can flatter: a search finds the surrogate's errors. Set margin.value to choose a margin."
    )
    return Section("How far to trust an accepted point", text, figure, table)


def _moves(settings: TableSettings, starts: pd.DataFrame, made: pd.DataFrame) -> Section:
    found = decided(made)
    spans = pd.Series({name: high - low or 1.0 for name, (low, high) in settings.bounds.items()})
    moves = 100 * ((made[list(starts)] - starts) / spans)[found]
    drawn = moves.abs().mean().nlargest(_FEATURES_SHOWN).index
    figure, axes = new_figure(height_in=0.9 + 0.27 * len(drawn))
    for level, name in enumerate(drawn):
        moved = moves[name][moves[name] != 0]
        axes.scatter(moved, np.full(len(moved), level), color=BLUE, alpha=0.55, s=28, linewidths=0)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_yticks(range(len(drawn)), list(drawn))
    axes.set(xlabel="Change (% of the feature's range)", ylim=(len(drawn) - 0.5, -0.5))
    text = (
        f"The policy was given {shown(len(made))} rejected test rows and found an accepted point "
        f"for {shown(found.sum())}, of which {shown((made['status'] == 'optimal').sum())} are "
        f"proved the best under the surrogate. On average {shown((moves != 0).sum(1).mean(), 2)} "
        "features change. Each dot is one change. No simulator has confirmed these points."
    )
    return Section("What the decisions change", text, figure)


def _box(kind: str, region: dict[str, Any], test: pd.DataFrame, truth: np.ndarray) -> Section:
    title, size = _REGIONS[kind]
    if "lower" not in region:
        return Section(title, f"None was found (status: {region['status']}).")
    box = pd.DataFrame({"From": region["lower"], "To": region["upper"]})
    inside = ((test >= box["From"]) & (test <= box["To"])).all(axis=1).to_numpy()
    text = size.format(percent(100 * region["value"]))
    if region["status"] == "optimal":
        text += ", which is proved the most that the surrogate allows."
    else:
        text += (
            f". The search ended at its limit, with a bound of {percent(100 * region['bound'])}."
        )
    if inside.any():
        accepted = shown(truth[inside].sum())
        text += f" The table accepts {accepted} of the {shown(inside.sum())} test rows in it."
    else:
        text += " No test row lies in it."
    return Section(title, text, table=box.rename_axis("Feature").reset_index())
