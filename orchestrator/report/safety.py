"""The price of safety: cost against accepted risk, what each unknown costs, and envelopes."""

import numpy as np
import pandas as pd

from orchestrator.certifying.checks import verdicts
from orchestrator.contract.findings import Section
from orchestrator.plots import BLUE, GREEN, GREY, INK, SKY, new_figure
from orchestrator.report.evidence import LimitsEvidence, Safety
from orchestrator.report.numbers import percent, shown
from orchestrator.report.sense import Sense

_USES = 8  # of the limits that bind most often
_TICKS = 12  # elements of a vector that an axis names


def _percent(safety: Safety, change: float) -> float:
    return 100 * change / (safety.scale or np.nan)


def risk_section(
    evidence: LimitsEvidence, checked: pd.DataFrame | None, sense: Sense
) -> Section | None:
    safety, task = evidence.safety, evidence.task
    if safety is None or task is None or not np.isfinite(list(safety.risks.values())).sum() > 1:
        return None
    risks, changes = 100 * np.array(list(safety.risks)), list(safety.risks.values())
    shares = [sense.sign * _percent(safety, change) for change in changes]
    label = f"{sense.noun.capitalize()} against this policy (%)"
    figure, axes = new_figure(width_in=6.4, height_in=3.6)
    axes.plot(risks, shares, "o--", ms=4, lw=1.2, color=BLUE, label="Estimate on the emulator")
    axes.axvline(100 * safety.target, color=GREY, lw=1, label="The certificate's target")
    text = (
        f"This is an estimate on the emulator: the mean {sense.noun} of the same instances, with "
        f"margins for other rates of failure. This policy's were set for "
        f"{percent(100 * safety.aim, 2)}, below the target of {percent(100 * safety.target, 6)} so "
        "that a sample can certify it."
    )
    if checked is not None:
        passed = verdicts(checked, task.call_plan.trials(checked))["verified"]
        style = {"color": GREEN, "ms": 8, "clip_on": False, "zorder": 3}
        axes.plot(100 * (~passed).mean(), 0, "D", label="As the certification found it", **style)
        text += (
            f" Only the diamond was measured on the simulator: {shown(int((~passed).sum()))} of "
            f"{shown(len(passed))} failed."
        )
    if evidence.sizes:
        text += " The curve is that of the full policy, which the equations follow."
    axes.set(xlabel="Accepted rate of failure (%)", ylabel=label, xlim=(0, None))
    axes.ticklabel_format(useOffset=False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    notes = [
        "this policy" if risk == safety.aim else "leaves no decision" if np.isnan(change) else ""
        for risk, change in safety.risks.items()
    ]
    columns = {"Accepted rate (%)": risks, label: shares}
    table = pd.DataFrame(columns | {"For each instance": sense.sign * np.array(changes), "": notes})
    return Section("The price of safety", text, figure, table)


def unknowns_percent(safety: Safety) -> float:
    """What knowing them all would gain."""
    return max(_percent(safety, -safety.all_unknowns), 0.0)


def unknowns_advice(safety: Safety) -> str:
    """For the verdict."""
    dearest = min(safety.unknowns, key=safety.unknowns.__getitem__)
    cost = percent(unknowns_percent(safety), 2)
    if len(safety.unknowns) == 1:
        return f"Not knowing {dearest} costs about {cost}."
    return f"The unknowns cost about {cost}; the dearest is {dearest}."


def unknowns_section(evidence: LimitsEvidence, sense: Sense) -> Section | None:
    safety, task = evidence.safety, evidence.task
    if safety is None or task is None or not safety.unknowns:
        return None
    gains = pd.Series(safety.unknowns).mul(-1).clip(lower=0).sort_values(ascending=False)
    text = (
        f"An estimate on the emulator of how much the mean {sense.noun} would {sense.improves} if "
        "one unknown were known when deciding, at the same rate of failure. That is the most that "
        "a better forecast of it could gain."
    )
    if len(gains) > 1:
        text += " Errors may cancel, so the gains need not add up to that of knowing all."
        gains["All together"] = max(-safety.all_unknowns, 0)
    every = {item.vector or item.name for item in task.call_plan.inputs if item.role == "unknown"}
    if (left := len(every) - len(safety.unknowns)) > 0:
        text += f" The {shown(left)} that move the limits least have no row of their own."
    table = pd.DataFrame(
        {
            "Unknown": gains.index,
            "Gain (%)": [_percent(safety, gain) for gain in gains],
            "For each instance": gains.to_numpy(),
        }
    )
    return Section("What each unknown costs", text, table=table)


def envelopes_section(evidence: LimitsEvidence, made: pd.DataFrame | None) -> Section | None:
    """``made`` are decisions of the policy."""
    task = evidence.task
    if task is None or not task.call_plan.envelopes or made is None or not len(made):
        return None
    items = task.call_plan.envelopes
    names, places = [item.name for item in items], np.arange(len(items))
    least, median, most = made[names].astype(float).quantile([0, 0.5, 1]).to_numpy()
    uses = _binding_uses(evidence, made)
    heights = (2.6, 0.5 + 0.2 * len(uses))[: 1 + bool(len(uses))]
    figure, grid = new_figure(
        len(heights),
        height_in=sum(heights) + 1.5,
        height_ratios=heights,
        sharex=True,
        squeeze=False,
    )
    top, bottom = grid[0, 0], grid[-1, 0]
    starts = np.array([item.envelope_from for item in items], dtype=float)
    top.bar(places, median - starts, 0.7, starts, color=SKY, label="Median limit")
    top.vlines(places, least, most, color=INK, lw=min(1, 60 / len(items)), label="Least to most")
    top.xaxis.grid(False)
    vectors = {item.vector or item.name for item in items}
    top.set_ylabel(next(iter(vectors)) if len(vectors) == 1 else "Limit")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    table = pd.DataFrame({"Envelope": names, "Least": least, "Median": median, "Most": most})
    text = f"The limit that each of the {shown(len(items))} envelopes got in {shown(len(made))} "
    text += "decisions." if len(made) > 1 else "decision."
    if len(uses):
        cells = np.where(uses.to_numpy() > 0.5)
        bottom.barh(cells[0], 0.7, 0.7, cells[1] - 0.35, color=INK)
        bottom.set(yticks=range(len(uses)), yticklabels=uses.index, ylim=(len(uses) - 0.5, -0.5))
        bottom.set_title("The use that binds each limit", fontsize=10)
        bottom.grid(False)
        bottom.tick_params(axis="y", length=0, labelsize=8)
        table["In full use for"] = [
            f"{count} of {len(uses)}" for count in (uses.to_numpy() > 0.5).sum(axis=0)
        ]
        text += (
            " Below are the limits that bind most often, each with its worst use on the emulator: "
            "an envelope with a mark is used in full, and the others not at all."
        )
    ticks = places[:: -(-len(places) // _TICKS)]
    labels = [str(items[n].key) if len(vectors) == 1 < len(items) else names[n] for n in ticks]
    slanted = {"rotation": 40, "ha": "right"} if max(map(len, labels)) > 3 else {}
    bottom.set_xticks(ticks, labels, **slanted)
    bottom.set_xlim(-0.7, len(items) - 0.3)
    return Section("The envelopes", text, figure, table)


def _binding_uses(evidence: LimitsEvidence, made: pd.DataFrame) -> pd.DataFrame:
    """A row for each limit, with the share of each envelope that its worst case uses."""
    limits, found = evidence.limits, {}
    probes, points = limits.probes, limits.inputs.scaled(made)
    assert probes is not None
    tightness = limits.excess(points) + limits.margins
    binding = np.where(limits.is_limit, evidence.binding, 0)
    for j in np.argsort(-binding, kind="stable")[: min(_USES, np.count_nonzero(binding))]:
        if len(own := np.flatnonzero(probes.owners == j)):
            point = points[tightness[:, j].argmax()]
            nearest = ((probes.references - point) ** 2).sum(axis=1).argmin()
            worst = own[np.argmax(probes.tangents[nearest, own] @ np.append(point, 1))]
            found[limits.quantities[j].name] = probes.uses[worst]
    return pd.DataFrame.from_dict(found, orient="index")
