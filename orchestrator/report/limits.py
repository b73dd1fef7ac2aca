"""What the report says of learned limits: which bind, what they cost, and whether to spend more."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from orchestrator.certifying.columns import as_labels
from orchestrator.contract.findings import Findings, Section
from orchestrator.data.features import OUTCOME
from orchestrator.plots import BLUE, GREY, INK, RED, new_figure
from orchestrator.report.equations import equations_section, size_advice, sizes_section
from orchestrator.report.evidence import LimitsEvidence
from orchestrator.report.nomogram import nomogram, telling_slice
from orchestrator.report.numbers import percent, shown
from orchestrator.report.safety import (
    envelopes_section,
    risk_section,
    unknowns_advice,
    unknowns_percent,
    unknowns_section,
)
from orchestrator.report.sense import Sense

_PANELS, _POINTS = 6, 300  # at most; each point of a drawing weighs on the page
_ON_LIMIT = 1e-6  # scales, which is the solver's tolerance
_WORTH_SAYING_PERCENT = 0.15


def limits_findings(
    evidence: LimitsEvidence, checked: pd.DataFrame | None, findings: Findings
) -> Findings:
    """The task's findings, with ours ahead of them. ``checked`` is from the certification."""
    labels = None if checked is None else as_labels(checked)  # an output may be named `cost`
    table, sense = _table(evidence, labels), Sense(bool(evidence.task and evidence.task.maximises))
    margins, advice = float(table["Margin's cost (%)"].sum()), [findings.verdict]
    made = findings.decisions if checked is None else checked
    if made is not None:
        made = made.dropna(subset=list(evidence.limits.inputs.names))
    sections: list[Section | None] = []
    if evidence.limits.equations is not None:
        sections += [equations_section(evidence, made), sizes_section(evidence, sense)]
        advice.append(size_advice(evidence, sense))
    sections += [
        envelopes_section(evidence, made),
        _binding(evidence, table, margins, sense),
        _nomogram(evidence, made),
        risk_section(evidence, checked, sense),
        unknowns_section(evidence, sense),
        _forecasts(evidence, labels),
        _spending(evidence, margins, sense),
    ]
    keys = ("limit", "binding_percent", "margin", "margin_cost_percent", "price", "failures")
    results = {
        "limits": table.set_axis(keys, axis=1).to_dict("records"),
        "margins_cost_percent": margins,
        **sense.results,
    }
    if (safety := evidence.safety) and safety.unknowns:
        results["unknowns_cost_percent"] = unknowns_percent(safety)
    if checked is not None and len(_costs(checked)):
        results["mean_cost"] = float(_costs(checked).mean())
        results[f"mean_{sense.noun}"] = sense.sign * float(_costs(checked).mean())
    return replace(
        findings,
        results={**results, **findings.results},
        sections=[*filter(None, sections), *findings.sections],
        verdict=" ".join(filter(None, [*advice, *_advice(evidence, table, margins)])),
    )


def _costs(checked: pd.DataFrame) -> pd.Series:
    """Of the confirmed instances, each of which may have several rows."""
    instances = checked.groupby(
        checked["instance"] if "period" in checked and "instance" in checked else checked.index
    )
    return instances["cost"].sum()[instances["verified"].all()]


def _table(evidence: LimitsEvidence, checked: pd.DataFrame | None) -> pd.DataFrame:
    """The limits that bind or broke, the dearest margin first."""
    limits, rows = evidence.limits, []
    for j, quantity in enumerate(limits.quantities):
        broke = 0
        if checked is not None and quantity.kind == "limit" and quantity.column in checked:
            values = checked[quantity.column].to_numpy(float, na_value=np.nan)
            broke = int((quantity.excess(values) > 0).sum())
        if quantity.kind != "cost" and (evidence.binding[j] or broke):
            name = quantity.name if quantity.kind == "limit" else "yes or no (as a logit)"
            price, margin = evidence.prices[j], limits.margins[j]
            share = 100 * price * margin / abs(evidence.cost) if evidence.cost else np.nan
            binding, scale = 100 * evidence.binding[j], quantity.scale
            rows.append(
                (name, binding, margin * scale, share, evidence.periods * price / scale, broke)
            )
    names = ["Limit", "Binds (%)", "Margin", "Margin's cost (%)", "Price a unit", "Broke"]
    table = pd.DataFrame(rows, columns=names).astype(dict.fromkeys(names[1:-1], float))
    return table.sort_values(names[3], ascending=False, ignore_index=True)


def _binding(
    evidence: LimitsEvidence, table: pd.DataFrame, margins: float, sense: Sense
) -> Section:
    size = evidence.limits.metrics()
    form = "one linear program" if size["pieces"] <= 1 else f"{size['pieces']} convex pieces"
    rows = "equations" if "equations" in size else "planes"
    count, planes = (shown(size[name]) for name in ("limits", rows))
    text = f"The policy holds {count} limit{'s' * (count != '1')} as {planes} {rows}, in {form}."
    if not len(table):
        return Section("Limits that bind", f"{text} None of them binds.")
    text += (
        " A limit binds in the share of decisions that lie on it. Its margin is in its own unit, "
        f"and its price is what the mean {sense.noun} would {sense.improves} by if it were one "
        f"unit looser. Together the margins cost about {percent(margins, 2)}. The last column "
        "counts the certification's decisions that broke it. For one instance, “orchestrator "
        "explain” tells the same."
    )
    if evidence.task and evidence.task.call_plan.unknowns:
        text += " The margins come on top of what each limit keeps for a bad outcome."
    return Section("Limits that bind", text, table=table)


def _nomogram(evidence: LimitsEvidence, made: pd.DataFrame | None) -> Section | None:
    """Through the most typical of the decisions that lie on a limit."""
    limits, task, inputs = evidence.limits, evidence.task, evidence.limits.inputs
    varied = np.flatnonzero(inputs.high > inputs.low).tolist()
    if task is None or made is None or not len(made) or len(varied) < 2:
        return None
    points = inputs.scaled(made)
    tightest = (limits.excess(points) + limits.margins)[:, limits.is_limit].max(axis=1, initial=-1)
    points = points[tightest >= min(tightest.max(), -_ON_LIMIT)]
    point = points[((points - np.median(points, axis=0)) ** 2).sum(axis=1).argmin()]
    free = [axis for axis in varied if inputs.names[axis] not in task.instance_columns]
    cut = telling_slice(limits, point, free if len(free) > 1 else varied)
    simulated = [made.dropna(subset=OUTCOME)[[*inputs.names, "verified"]]]
    if (labels := evidence.labels) is not None:
        simulated.append(labels[list(inputs.names)].assign(verified=task.target.accepted(labels)))
    text = (
        "What the policy accepts over two inputs, with its margins. It was learnt and checked near "
        "its decisions, so far from them it may accept what the simulator does not."
    )
    if fixed := cut.fixed(task.instance_columns):
        text += (
            f" The others are fixed at a typical decision: {fixed}. A simulated point is drawn if "
            "its other inputs put the region's edge about where these do, so one "
            "near an edge may lie on its wrong side."
        )
    if task.call_plan.calls_per_row > 1 or task.call_plan.unknowns:
        text += " A point outside may be accepted under the one case that it was simulated for."
    text += (
        " The study's own constraints are not drawn. “orchestrator nomogram” draws other slices."
    )
    return Section("Nomogram", text, nomogram(limits, 1.0, cut, pd.concat(simulated), True))


def _forecasts(evidence: LimitsEvidence, checked: pd.DataFrame | None) -> Section | None:
    if checked is None or not len(checked := checked[checked["cost"].notna()]):
        return None
    limits = evidence.limits
    stakes = evidence.prices * (limits.margins + evidence.errors)
    ranked = [
        j for j in np.argsort(-stakes) if stakes[j] and limits.quantities[j].column in checked
    ]
    if not (ranked := ranked[:_PANELS]):
        return None
    planes, columns = limits.excess(limits.inputs.scaled(checked)), min(len(ranked), 3)
    figure, grid = new_figure(math.ceil(len(ranked) / columns), columns, squeeze=False)
    for axes, j in zip(grid.flat, ranked, strict=False):
        quantity = limits.quantities[j]
        predicted = quantity.value(planes[:, j])
        simulated = checked[quantity.column].to_numpy(float, na_value=np.nan)
        broke = (quantity.excess(simulated) > 0) & (quantity.kind == "limit")
        for own, colour in ((~broke, BLUE), (broke, RED)):
            some = np.flatnonzero(own)[:: own.sum() // _POINTS + 1]
            axes.plot(predicted[some], simulated[some], "o", ms=3, color=colour, alpha=0.6, mew=0)
        if quantity.kind == "limit":
            axes.axhline(quantity.bound, color=RED, lw=1)
        ends = np.nanquantile(np.where(np.isfinite(predicted), predicted, np.nan), [0, 1])
        axes.plot(ends, ends, color=GREY, lw=0.8)
        axes.set(xlabel="Predicted", ylabel="Simulated")
        if np.ptp(ends) < _ON_LIMIT * quantity.scale:  # every decision lies on the limit
            axes.set_xlim(ends[0] + np.ptp(axes.get_ylim()) * np.array([-0.5, 0.5]))
        axes.set_title(quantity.name if quantity.kind == "limit" else quantity.column, fontsize=10)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=4)
    for axes in grid.flat[len(ranked) :]:
        axes.remove()
    text = (
        "The certification's decisions, for the quantities that matter most. On the grey line the "
        "planes are right; the red line is the limit. Decisions on a limit share one prediction."
    )
    if evidence.task and evidence.task.call_plan.unknowns:
        text += " The planes speak of a bad outcome, so most simulations lie on their safe side."
    return Section("Predicted against simulated", text, figure)


def _spending(evidence: LimitsEvidence, margins: float, sense: Sense) -> Section | None:
    names = ["simulations", "estimated_cost", "uncertainty_percent", "failure_rate"]
    rounds = pd.DataFrame(list(map(dict, evidence.rounds))).reindex(columns=names)
    if not len(rounds):
        return None
    # The rounds follow a few instances, whose mean is no figure to set beside the certification's.
    last = rounds["estimated_cost"].ffill().iloc[-1]
    change = (rounds["estimated_cost"] - last) / (abs(last) or np.nan)
    rounds = rounds.assign(estimated_cost=100 * sense.sign * change)
    rounds["failure_rate"] *= 100
    labels = ["Optimum against the last (%)", "Cost of uncertainty (%)", "Failures (%)"]
    figure, grid = new_figure(1, 3, height_in=3.1)
    for axes, name, label, colour in zip(grid, names[1:], labels, (INK, BLUE, RED), strict=True):
        axes.plot(rounds["simulations"], rounds[name], marker="o", ms=4, color=colour)
        axes.set(xlabel="Simulations spent", ylabel=label, xlim=(0, 1.05 * evidence.spent))
    grid[0].ticklabel_format(axis="y", useOffset=False)
    if (rounds["uncertainty_percent"] > 0).any():
        grid[1].set_yscale("log")
    grid[2].set_ylim(-1, max(10, 1.1 * rounds["failure_rate"].fillna(0).max()))
    text = (
        "The first plot has the mean optimum of the same few instances on each round's model, with "
        "no margin. The second has what that model's errors would cost in margins, and the third "
        "the share of the next round's simulations that went beyond such margins. There is no "
        f"exact reference. Once the first curve is flat, the {'full ' * bool(evidence.sizes)}"
        f"policy's {sense.noun} lies {sense.side(1)} the optimum by about its margins "
        f"({percent(margins, 2)}) and by what its planes cut off "
        f"({percent(evidence.planes_percent, 2)}). Both are estimates on the model, and neither "
        "would show a better region that no simulation came near."
    )
    table = rounds.astype({"simulations": int}).set_axis(["Simulations", *labels], axis=1)
    return Section("Would a larger budget pay?", text, figure, table)


def _advice(evidence: LimitsEvidence, table: pd.DataFrame, margins: float) -> list[str]:
    spent = f"{shown(evidence.spent)} of {shown(evidence.budget)} simulations"
    if not evidence.accepted and not np.isfinite(evidence.cost):
        return [f"The simulator accepted no point in {spent}: check the limits and the ranges."]
    if evidence.unsolved > 0.005:
        advice = [
            f"For about {percent(100 * evidence.unsolved, 2)} of the instances the learned limits "
            "leave no decision. Narrow their ranges, loosen a limit, or raise the budget."
        ]
    elif evidence.spent < min(0.95 * evidence.budget, evidence.budget - 4):  # a few may be repeats
        advice = [f"Learning stopped at {spent}, as more would gain little."]
    else:
        advice = []
    if not len(table):
        return [*advice, "No limit binds."] if np.isfinite(evidence.cost) else advice
    if evidence.safety and evidence.safety.unknowns:  # no budget would narrow their margins
        return [*advice, unknowns_advice(evidence.safety)]
    dearest = table["Limit"][0]
    advice.append(f"The margins cost about {percent(margins, 2)}; the dearest is on {dearest}.")
    if margins > _WORTH_SAYING_PERCENT or evidence.unsolved > 0.005:
        if evidence.kinked:
            advice.append(
                f"Each of {', '.join(evidence.kinked)} has kinks, as the worst of many values has. "
                "It would help if the simulator returned all of those values as lists."
            )
        elif evidence.spent >= evidence.budget:
            advice.append("A larger budget would narrow them.")
    return advice
