"""The report as a browser parses it."""

import base64
from dataclasses import astuple, replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import yaml

from orchestrator.certifying.certificate import Certificate
from orchestrator.contract.findings import Section
from orchestrator.plots import new_figure
from orchestrator.report import margins
from orchestrator.report.evidence import Evidence, Simulations
from orchestrator.report.figures import drawn
from orchestrator.report.page import MAX_ROWS, write_page
from orchestrator.report.sense import Sense
from orchestrator.report.study import write_report
from tests.report.examples import evidence, trial

MARKUP = '<script>alert(1)</script> {{ 7 * 7 }} $a_$ & "../x"'


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.headings, self.pieces = [], [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        if data.strip() and self.tags[-1] != "style":
            self.pieces.append(data.strip())
            if self.tags[-1] == "h2":
                self.headings.append(data)


def report(folder, found):
    write_report(found, folder)
    return Parsed(folder / "report.html")


def bare(**changes):
    full = evidence()
    nothing = {"margin": None, "certificate": None, "cost_gap_percent": None, "run_id": None}
    nothing |= {"surrogate": {}, "seconds": {}, "simulations": Simulations()}
    return Evidence(full.study, replace(full.summary, **nothing | changes))


def test_the_verdict_comes_first_and_every_plot_is_inside_and_beside_the_page(tmp_path):
    page = report(tmp_path, evidence())
    assert page.headings == [
        "Certified",
        "Cost against failure rate",
        "Test error and control error",
        "Progress of refinement",
        "Line loading",
        "The surrogate",
        "Time by stage",
        "Settings",
    ]
    # 4 failures in 1000 give 0.9130 % in tables of the Clopper-Pearson bound.
    assert "at most 0.913\xa0%" in page.text
    assert "holds for the sampled distribution, not for every input" in page.text
    inside = [link.partition(",")[2] for link in page.links if not link.startswith("#")]
    assert len(list((tmp_path / "plots").glob("*.png"))) == 5
    drawings = [ElementTree.fromstring(base64.b64decode(one)) for one in inside]
    assert len(drawings) == 10
    # For a phone the three panels stand in a column, and 9 points are over 11 pixels of 362.
    (width, height), wide = (map(float, d.get("viewBox").split()[2:]) for d in drawings[:2])
    assert 9 * 362 / width > 11 and height > 2 * width and next(wide) > 2 * width
    assert "".join(drawings[0].itertext()).count("Failure rate (%)") == 2


def test_a_study_with_nothing_to_show_says_that_nothing_was_certified(tmp_path):
    page = report(tmp_path, bare())
    assert page.headings == ["Finished, with no certificate", "Settings"]
    assert "Nothing was certified" in page.text
    assert "time_limit_s" in page.text
    assert "max_failure_rate" not in page.text
    assert "None" not in page.text


@pytest.mark.parametrize(
    ("violations", "met", "heading"),
    [(30, False, "Target missed"), (0, False, "Target missed")],
)
def test_a_missed_target_is_never_shown_as_a_success(tmp_path, violations, met, heading):
    certificate = Certificate.issue(evidence().study.certify, 1000, 0, violations, unchecked=2)
    page = report(tmp_path, bare(certificate=certificate, met=met))
    assert page.headings[0] == heading
    assert "crashed or timed out on 2" in page.text


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([0], "linear"),
        ([0, 0.01, 0.02], "linear"),
        ([1e-5, 1e-3, 0.3], "log"),
        ([0, 1e-5, 1e-3, 0.3], "symlog"),
    ],
)
def test_every_margin_is_within_its_axis(values, scale):
    trials = [trial(number, margin) for number, margin in enumerate(values)]
    axes = margins.trade_off(trials, 0.01, Sense()).figure.axes[0]
    low, high = axes.get_xlim()
    assert axes.get_xscale() == scale
    assert low < min(values) <= max(values) < high
    percent = [(t.unsolved + t.violations) / 5 for t in trials]
    assert axes.lines[0].get_ydata() == pytest.approx(percent)


@pytest.mark.parametrize(("depths", "style"), [((8, 8), "-"), ((8, 9), "None")])
def test_only_trials_of_one_surrogate_are_joined_by_a_line(depths, style):
    trials = [trial(i, i / 10, params={"depth": depth}) for i, depth in enumerate(depths)]
    section = margins.trade_off(trials, 0.01, Sense())
    assert section.figure.axes[0].lines[0].get_linestyle() == style
    assert ("depth" in section.table) == (style == "None")


def test_trials_without_costs_and_rounds_with_their_own_metrics_are_shown(tmp_path):
    trials = [trial(0, 0.0, mean_cost=None, cost_gap_percent=None, unsolved=500, violations=0)]
    rounds = [{"volume": 0.5}, {"volume": np.nan, "new_points": 3, "mean_cost": None}]
    page = report(tmp_path, replace(bare(), trials=trials, refinement=rounds))
    assert "control error 100\xa0%" in page.text
    assert "New points" in page.text
    assert "nan" not in page.pieces


def test_users_text_stays_text(tmp_path):
    figure, axes = new_figure(height_in=1.5)
    axes.barh([MARKUP[-14:]], [1])
    axes.set_xlabel(MARKUP)
    sections = [Section(MARKUP, MARKUP, figure, pd.DataFrame({MARKUP: [MARKUP]}))] * 2
    found = bare(study=MARKUP, verdict=MARKUP)
    study = found.study.model_copy(update={"name": MARKUP, "description": MARKUP})
    page = report(tmp_path / "out", replace(found, study=study, sections=sections))
    assert "script" not in page.tags
    assert page.pieces.count(MARKUP) == 11
    settings = next(piece for piece in page.pieces if piece.startswith("name:"))
    assert yaml.safe_load(settings)["name"] == MARKUP
    assert [path.parent for path in tmp_path.rglob("*.png")] == [tmp_path / "out" / "plots"] * 2


def test_a_page_keeps_row_labels_and_says_where_a_table_is_cut(tmp_path):
    labelled = pd.DataFrame({"cost": [41263.94, None]}, index=["exact", "learned"])
    long = pd.DataFrame({"seed": range(MAX_ROWS + 1)})
    sections = [Section("Methods", table=labelled), Section("Members", table=long)]
    write_page(tmp_path / "sweep.html", "Sweep", "1 of 2 met.", False, sections)
    page = Parsed(tmp_path / "sweep.html")
    assert page.headings == ["Target missed", "Methods", "Members"]
    assert "exact 41,264 learned –" in page.text
    assert f"The first {MAX_ROWS} of {MAX_ROWS + 1} rows" in page.text


def test_a_stacked_panel_keeps_the_labels_of_its_row_and_column_and_every_legend():
    figure, grid = new_figure(2, 2, sharex="col", sharey="row")
    for number, name in enumerate(("first", "second")):
        grid[0, number].set_title(f"{name} day")
        grid[number, 0].set_ylabel(f"{name} method")
        figure.legend(grid[number, 0].plot([0, 1]), [f"{name} unit"])
    wide, narrow = (svg.decode() for svg in astuple(drawn(figure))[1:])
    for text, count in (("second day", 2), ("second method", 2), ("second unit", 1)):
        assert (wide.count(f">{text}<"), narrow.count(f">{text}<")) == (1, count)
