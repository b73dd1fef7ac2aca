"""What a sweep found: a table of its members, and their cost against their risk."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from orchestrator.certifying.certificate import Certificate, attempt_confidence, failure_rate_bound
from orchestrator.contract.findings import Section
from orchestrator.data.tables import write_table
from orchestrator.plots import GREY, PALETTE, new_figure
from orchestrator.report.numbers import bound_percent, percent, shown
from orchestrator.report.page import write_page
from orchestrator.report.sense import Sense
from orchestrator.service.sweep_file import Sweep
from orchestrator.storage.home import replacing
from orchestrator.study.folders import OF_A_SWEEP, SUMMARY, contents
from orchestrator.study.publishing import plain, track_report
from orchestrator.study.selection import Selection
from orchestrator.tracking import Run

SWEEP_FORMAT = 1

_NUMBERED = 40  # with more points than this, their numbers would hide each other


@dataclass(frozen=True)
class Outcome:
    member: int
    values: Mapping[str, str]
    result: str = "failed"
    """``met``, ``missed`` or ``failed``."""
    failure_rate_bound: float | None = None
    cost_gap_percent: float | None = None
    mean_cost: float | None = None
    """Over the instances that all members share, with failures counted. If they cannot be
    compared, over its own confirmed decisions."""
    bound_if_chosen: float | None = None
    """Where no winner can be named: a bound that holds for whichever member is picked."""
    margin: float | None = None
    simulations_new: int | None = None
    simulations_cached: int | None = None
    seconds: float | None = None
    run_id: str | None = None
    output: str | None = None
    error: str = ""
    maximises: bool = False

    @property
    def objective(self) -> tuple[str, float | None]:
        """The mean cost in the study's own word, and with its own sign."""
        sense = Sense(self.maximises)
        return f"Mean {sense.noun}", self.mean_cost and sense.sign * self.mean_cost

    @classmethod
    def read(cls, member: int, values: Mapping[str, str], folder: Path) -> Self:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        rows = pd.read_parquet(folder / "decisions.parquet").reindex(columns=["cost", "verified"])
        costs = rows["cost"][rows["verified"].astype("boolean").fillna(False)].astype(float)
        return cls(
            member,
            values,
            result="met" if summary["met"] else "missed",
            failure_rate_bound=(summary["certificate"] or {}).get("failure_rate_bound"),
            mean_cost=plain(costs.mean()),
            maximises=Sense.of(summary["results"]).maximises,
            simulations_new=summary["simulations"]["new"],
            simulations_cached=summary["simulations"]["cached"],
            seconds=sum(summary["seconds"].values()),
            **{key: summary[key] for key in ("cost_gap_percent", "margin", "run_id", "output")},
        )


@dataclass(frozen=True)
class SweepSummary:
    """The content of a sweep's ``summary.json``."""

    sweep: str
    run_id: str | None
    verdict: str
    output: str
    members: Sequence[Outcome]
    status: int
    """The exit status. A miss is part of exploring, so a winner is enough, or where none can be
    named one member that meets its target."""
    winner: int | None = None
    certificate: Certificate | None = None
    """The winner's, from instances that were drawn after the choice."""
    files: Mapping[str, str] = field(default_factory=dict)

    def count(self, result: str) -> int:
        return sum(member.result == result for member in self.members)

    def to_dict(self) -> dict[str, Any]:
        return {"format": SWEEP_FORMAT, **asdict(self)}


def publish(
    sweep: Sweep,
    outcomes: Sequence[Outcome],
    selection: Selection | str | None,
    folder: Path,
    run: Run,
) -> SweepSummary:
    """Write the report, the table and the summary, and give them to the parent run.

    ``selection`` is None if there was nothing to choose from, and the cause if choosing failed.
    """
    chosen = selection if isinstance(selection, Selection) else Selection({}, None, None, "")
    if ranked := bool(chosen.costs):
        outcomes = [replace(o, mean_cost=plain(chosen.costs.get(o.member))) for o in outcomes]
    elif selection:
        outcomes = [replace(o, bound_if_chosen=_bound_if_chosen(sweep, o)) for o in outcomes]
    results = {outcome.result for outcome in outcomes}
    status = 0 if (chosen.winner if ranked else "met" in results) else 3
    status = 1 if "failed" in results or isinstance(selection, str) else status
    verdict = _verdict(outcomes, selection)
    summary = SweepSummary(
        sweep.name,
        run.id(),
        verdict,
        str(folder),
        outcomes,
        status,
        chosen.winner,
        chosen.certificate,
    )
    table = _table(outcomes)
    sections = [Section("Members", table=readable(outcomes))]
    if placed := [o for o in outcomes if None not in (o.failure_rate_bound, o.mean_cost)]:
        targets = {study.certify.max_failure_rate for study in sweep.studies}
        sections.insert(0, _cost_against_risk(placed, targets, ranked))
        with replacing(folder / "cost-against-risk.png") as temporary:
            sections[0].figure.savefig(temporary, format="png", dpi=150)  # type: ignore[union-attr]
        run.artifacts(folder / "cost-against-risk.png")
    if failed := [outcome for outcome in outcomes if outcome.error]:
        causes = pd.DataFrame([(o.member, o.error) for o in failed], columns=["Member", "Cause"])
        sections.append(Section("Failed members", table=causes))
    met = summary.status == 0
    links = {f"Member {o.member}": f"members/{o.member}/report.html" for o in outcomes if o.output}
    write_page(folder / "report.html", f"Sweep {sweep.name}", verdict, met, sections, links)
    write_table(table, folder / "members.csv")
    written = [name for name in OF_A_SWEEP if name != SUMMARY and (folder / name).exists()]
    summary = replace(summary, files=contents(folder, written))
    with replacing(folder / SUMMARY) as temporary:
        temporary.write_text(json.dumps(summary.to_dict(), indent=2) + "\n", encoding="utf-8")
    track_report(folder, run)
    run.artifacts(folder / SUMMARY)
    run.table("members", table.dropna(axis="columns", how="all"))
    counts = {result: summary.count(result) for result in ("met", "missed", "failed")}
    run.log({"met": met, "members": counts})
    result = f"{counts['met']} of {len(outcomes)} met"
    result += ", no winner" * bool(counts["met"] and summary.status == 3)
    run.tag({"result": result, "verdict": verdict})
    run.describe(verdict)
    _track_best(summary, run)
    return summary


def _track_best(summary: SweepSummary, run: Run) -> None:
    """The winner, with its bound from after the choice. Where none is named, the safest member."""
    ran = [o for o in summary.members if o.output]
    run.log({"seconds": {"members": sum(o.seconds or 0 for o in ran)}})
    if not ran:
        return
    if summary.winner and summary.certificate:
        best, basis = summary.members[summary.winner - 1], "the winner"
        bound: float | None = summary.certificate.failure_rate_bound
    else:
        best = min(ran, key=lambda o: (o.result != "met", o.failure_rate_bound or math.inf))
        bound, basis = best.bound_if_chosen or best.failure_rate_bound, "the least bound"
    run.tag({"best": {"member": best.member, "run_id": best.run_id, "by": basis}})
    figures = {name: getattr(best, name) for name in ("mean_cost", "cost_gap_percent", "margin")}
    run.log({"failure_rate_bound": bound, **figures})


def readable(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """The comparison as text, without the columns that no member has."""
    rows = [
        {
            "Member": str(o.member),
            **o.values,
            "Result": o.result,
            "Failure bound": o.failure_rate_bound and bound_percent(o.failure_rate_bound),
            "Bound if chosen": o.bound_if_chosen and bound_percent(o.bound_if_chosen),
            "Cost gap": None if o.cost_gap_percent is None else percent(o.cost_gap_percent),
            o.objective[0]: None if o.objective[1] is None else shown(o.objective[1]),
            "Margin": None if o.margin is None else shown(o.margin),
            "New labels": None if o.simulations_new is None else shown(o.simulations_new),
        }
        for o in outcomes
    ]
    return pd.DataFrame(rows).dropna(axis="columns", how="all").fillna("")


def _table(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    rows = [{"member": o.member, **o.values, **asdict(o)} for o in outcomes]
    counts = dict.fromkeys(("simulations_new", "simulations_cached"), "Int64")
    return pd.DataFrame(rows).drop(columns="values").astype(counts)


def _bound_if_chosen(sweep: Sweep, outcome: Outcome) -> float | None:
    """The members share the confidence (Bonferroni)."""
    study = sweep.members[outcome.member - 1].study
    if study is None or outcome.output is None or outcome.failure_rate_bound is None:
        return None
    found = Certificate(**json.loads(Path(outcome.output, SUMMARY).read_bytes())["certificate"])
    risk = (1 - attempt_confidence(study.certify, found.attempt)) / len(sweep.studies)
    return failure_rate_bound(found.failures, found.instances, 1 - risk)


def _verdict(outcomes: Sequence[Outcome], selection: Selection | str | None) -> str:
    met = sum(outcome.result == "met" for outcome in outcomes)
    failed = sum(outcome.result == "failed" for outcome in outcomes)
    text = f"{shown(met)} of {shown(len(outcomes))} members met their target"
    text += f", and {shown(failed)} failed to run." if failed else "."
    if isinstance(selection, str):
        return f"{text} No winner could be chosen: {selection}"
    if selection is None or not met:
        return text
    if selection.winner:
        values = outcomes[selection.winner - 1].values.items()
        name = f"member {selection.winner}"
        label = ", ".join(f"{key}={value}" for key, value in values)
        return f"{text} {selection.verdict.replace(name, f'{name} ({label})', 1)}"
    pick = " For one that you pick, take its bound if chosen." * (not selection.costs)
    return f"{text} {selection.verdict}{pick}"


def _cost_against_risk(outcomes: Sequence[Outcome], targets: set[float], ranked: bool) -> Section:
    costs = [outcome.objective[1] for outcome in outcomes]
    figure, axes = new_figure(height_in=4.4)
    groups = [", ".join(f"{k}={v}" for k, v in o.values.items() if k != "seed") for o in outcomes]
    names = list(dict.fromkeys(groups))
    coloured = 1 < len(names) <= len(PALETTE)
    risks = [100 * (outcome.failure_rate_bound or 0) for outcome in outcomes]
    for outcome, group, risk, cost in zip(outcomes, groups, risks, costs, strict=True):
        colour = PALETTE[names.index(group) if coloured else 0]
        face = colour if outcome.result == "met" else "white"
        axes.plot(risk, cost, "o", color=colour, markerfacecolor=face, markersize=7)
        if len(outcomes) <= _NUMBERED:
            place = {"xytext": (6, 3), "textcoords": "offset points"}
            axes.annotate(str(outcome.member), (risk, cost), fontsize=8, **place)
    for name, colour in zip(names if coloured else (), PALETTE, strict=False):
        axes.plot([], [], "o", color=colour, label=name[:70])
    for number, target in enumerate(targets):
        label = None if number else "Target"
        axes.axvline(100 * target, color=GREY, linestyle="--", linewidth=1, label=label)
    spread = [*risks, *(100 * target for target in targets)]
    if max(spread) > 10 * min(spread):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="Bound on the failure rate (%)", ylabel=outcomes[0].objective[0])
    legend = figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    caption = "Each point is a member, filled if it met its target. Its cost is the mean over " + (
        "instances that all members share, where a failure counts as the costliest decision."
        if ranked
        else "its own confirmed decisions, so that it does not rank the members."
    )
    return Section("Cost against risk", caption, figure)
