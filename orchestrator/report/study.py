"""A study's report, from its evidence."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from orchestrator.contract.findings import Section
from orchestrator.data.tables import write_table
from orchestrator.labelling.pace import Utilisation
from orchestrator.plots import BLUE, INK, RED, new_figure
from orchestrator.report import margins, verdict
from orchestrator.report.evidence import Evidence
from orchestrator.report.numbers import duration, shown, unit_of
from orchestrator.report.page import Page, render, replace_file
from orchestrator.report.sense import Sense
from orchestrator.report.settings import written_settings
from orchestrator.sections import Study

# The common strategy's metrics: the axis label, and the factor to its unit.
_ROUND_METRICS = {
    "failure_rate": ("Failure rate (%)", 100),
    "rows": ("Training rows", 1),
    "cuts": ("Oblique rules", 1),
    "violations": ("Rejected", 1),
    "unsolved": ("No decision", 1),
}
_MAX_PANELS = 6


def write_report(evidence: Evidence, folder: Path) -> None:
    """Write ``report.html``, its sections' files, and each plot as a PNG in ``plots/``."""
    summary = evidence.summary
    badge, tone = verdict.badge(summary)
    unused = _unused(evidence.study, learned=bool(summary.surrogate))
    settings, defaults = written_settings(evidence.study, unused)
    page = Page(
        summary.study,
        summary.verdict.removeprefix(f"{badge}: "),
        badge,
        tone,
        sections=list(_sections(evidence)),
        subtitle=evidence.study.description,
        facts=verdict.facts(summary),
        statements=verdict.statements(evidence),
        settings=settings,
        defaults=defaults,
        footer=f"MLflow run {summary.run_id}" if summary.run_id else "",
        links={"This is a member of a sweep": "../../report.html"} if evidence.in_a_sweep else {},
    )
    html, images = render(page)
    for section in page.sections:
        for name, table in section.files.items():
            write_table(table, Path(folder) / name)
    for name, image in images.items():
        replace_file(Path(folder) / "plots" / f"{name}.png", image)
    replace_file(Path(folder) / "report.html", html)


def _sections(evidence: Evidence) -> Iterator[Section]:
    summary, sense = evidence.summary, Sense.of(evidence.summary.results)
    # What a reader may have to sign comes ahead of how it was found.
    yield from (section for section in evidence.sections if section.files)
    if evidence.trials:
        yield margins.trade_off(evidence.trials, evidence.study.certify.max_failure_rate, sense)
        yield margins.errors(evidence.trials)
    if any(evidence.refinement):
        yield _refinement(evidence.refinement, sense)
    yield from (section for section in evidence.sections if not section.files)
    if summary.surrogate and not evidence.study.budget.simulations:
        text = "Measured on rows that were kept out of training and tuning."
        yield Section("The surrogate", text, table=pd.DataFrame([dict(summary.surrogate)]))
    if seconds := verdict.stage_seconds(summary):
        yield _time(seconds, summary.utilisation)


def _refinement(rounds: Sequence[Mapping[str, float]], sense: Sense) -> Section:
    history = pd.DataFrame(list(map(dict, rounds))).select_dtypes(["number", "bool"]).astype(float)
    history.index = pd.RangeIndex(1, len(history) + 1, name="Round")
    known = _ROUND_METRICS | {"mean_cost": (f"Mean {sense.noun}", sense.sign)}
    common = [name for name in known if name in history]
    history = history[[*common, *(name for name in history if name not in common)]]
    for name in common:
        history[name] *= known[name][1]
    # The failure rate stands for its two parts, the mean cost follows each round's fresh draw, and
    # a line of zeros says nothing.
    hidden = ("violations", "unsolved", "mean_cost") if "failure_rate" in history else ()
    drawn = [n for n in history if n == "failure_rate" or (n not in hidden and history[n].any())]
    labels = {name: known.get(name, (_label(name),))[0] for name in history}

    figure = None
    if drawn := drawn[:_MAX_PANELS]:
        rows = 1 if len(drawn) <= 4 else 2
        columns = math.ceil(len(drawn) / rows)
        figure, grid = new_figure(rows, columns, height_in=2.9 * rows, squeeze=False)
        for axes, name in zip(grid.flat, drawn, strict=False):
            colour = RED if name == "failure_rate" else BLUE
            axes.plot(history[name], marker="o" if len(history) <= 40 else "", ms=4, color=colour)
            axes.set(xlabel="Round", ylabel=labels[name])
            if not history[name].any():
                axes.set_ylim(-0.05, 1)
            axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
            axes.yaxis.get_major_locator().set_params(integer=name in ("rows", "cuts"))
            axes.ticklabel_format(axis="y", useOffset=False)
        for axes in grid.flat[len(drawn) :]:
            axes.remove()
    text = "Each round checks decisions on the simulator, and retrains on what that shows."
    if "failure_rate" in history:
        first, last = history["failure_rate"].iloc[[0, -1]]
        text += (
            f" The failure rate was {shown(first)} % in the first round and {shown(last)} % in the "
            "last, at the margin of refinement, which need not be the policy's."
        )
    return Section("Progress of refinement", text, figure, history.rename(columns=labels))


def _label(metric: str) -> str:
    """A task's own metric, with the unit that ends its name in brackets.

    >>> _label("schedule_bias_mw")
    'Schedule bias (MW)'
    """
    unit = unit_of(metric)
    words = (metric.rpartition("_")[0] if unit else metric).replace("_", " ").capitalize()
    return f"{words} ({unit})" if unit else words


def _time(seconds: Mapping[str, float], use: Utilisation | None) -> Section:
    figure, axes = new_figure(height_in=0.7 + 0.28 * len(seconds))
    bars = axes.barh(range(len(seconds)), list(seconds.values()), height=0.62, color=BLUE)
    axes.bar_label(bars, list(map(duration, seconds.values())), padding=4, fontsize=9, color=INK)
    axes.set_yticks(range(len(seconds)), list(seconds))
    axes.invert_yaxis()
    axes.yaxis.grid(False)
    axes.tick_params(axis="y", length=0, labelsize=10)
    axes.margins(x=0.1)
    axes.set(xlabel="Wall time (s)", xlim=(0, None))
    text = "Work reused from an earlier run takes almost none."
    if use:
        places = (
            "the one worker was" if use.places == 1 else f"{use.places:,} workers or licences were"
        )
        text += (
            f" In the {duration(use.span_s)} from the first simulation to the last, {places} "
            f"simulating for {use.percent:.0f} % of the time."
        )
    return Section("Time by stage", text, figure)


def _unused(study: Study, *, learned: bool) -> set[str]:
    """The sections of the settings that played no part."""
    unused = set() if learned else {"learn", "refine", "margin", "certify", "promote"}
    return unused | (
        {"data", "learn", "refine", "margin"} if study.budget.simulations else {"budget"}
    )
