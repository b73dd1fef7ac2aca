"""One study's equations, envelopes and price of safety, against closed forms and SciPy."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

import orchestrator
from orchestrator.report import study
from orchestrator.report.nomogram import Slice, nomogram
from tests.publishing.by_hand import CORNER, INPUTS, MARGIN, STEP, TANGENT
from tests.report.test_report import Parsed

# Export at the second home lowers the first voltage, so that is worst without it.
SOURCE = """
def simulate(kw, load, large, small):
    error = large + small
    return {"rise": [kw[0] - 0.5 * kw[1] - load + error, 0.5 * kw[0] + kw[1] - load + error]}
"""
TASK = {
    "kind": "custom",
    "simulator": {"function": "sim.py:simulate"},
    "accept": "rise <= 2",
    "decisions": {"kw": {"low": 0.2, "high": 4, "size": 2, "envelope_from": 0}},
    "instances": {"load": [0.2, 0.8]},
    "unknowns": {"large": {"sd": 0.12}, "small": {"sd": 0.05}},
    "maximise": "sum(kw)",
}
GAIN = 1.5  # of the objective, if both limits are one unit looser
LOADS = pd.DataFrame({"load": [0.25, 0.5, 0.75]})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The summary, the policy, and the report's sections by their titles."""
    folder, sections, render = tmp_path_factory.mktemp("street"), {}, study.render
    (folder / "sim.py").write_text(SOURCE)
    content = {"name": "street", "task": TASK, "budget": {"simulations": 60}}
    content |= {"certify": {"max_failure_rate": 0.1}, "engine": {"kind": "inline"}}
    (folder / "study.yaml").write_text(json.dumps(content | {"equations": {"count": 2}}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            study,
            "render",
            lambda p: sections.update({s.title: s for s in p.sections}) or render(p),
        )
        summary = orchestrator.run(folder, home=folder / "home", out=folder / "out")
    assert summary.met, summary.verdict
    return summary, orchestrator.load_policy(summary.output, folder / "home"), sections


def test_scipy_gets_the_decisions_and_their_prices_from_the_file_alone(run):
    summary, policy, _ = run
    table = pd.read_csv(Path(summary.output, "equations.csv"))
    assert list(table) == ["equation", "limit", "kw[0]", "kw[1]", "load", "rhs"]
    assert list(table["limit"]) == ["rise[0] <= 2", "rise[1] <= 2"]
    made, lines = policy.decide(LOADS), policy.explain(LOADS)
    for row, load in enumerate(LOADS["load"]):
        sides = table["rhs"] - load * table["load"]
        best = linprog([-1, -1], table[["kw[0]", "kw[1]"]], sides, bounds=(0.2, 4))
        assert best.fun == pytest.approx(made["cost"][row], rel=1e-9)
        own = lines[lines["row"] == row + 1].set_index("equation")
        assert own["rhs_price"][table["equation"]].tolist() == pytest.approx(
            -best.ineqlin.marginals
        )
    # With margins that are a hundredth narrower, every limit is that much looser.
    gains = made["cost"] - replace(policy, margin=0.99).decide(LOADS)["cost"]
    priced = (0.01 * lines["margin"] * lines["price"]).groupby(lines["row"]).sum()
    assert priced.tolist() == pytest.approx(gains.tolist(), rel=1e-3) and gains.min() > 0
    assert list(Path(summary.output).parent.glob("home/**/artifacts/equations.csv"))


def test_the_report_prints_the_files_digits_with_the_instance_on_the_right(run):
    table = pd.read_csv(Path(run[0].output, "equations.csv"), dtype=str)
    for row, (heading, line) in zip(
        table.to_dict("records"), run[2]["The equations"].entries, strict=True
    ):
        assert f"Protects {row['limit']}. Binds in 100 %" in heading
        right = line.replace("\xa0", " ").partition(" ≤ ")[2]
        assert right == f"{row['rhs']} + {row['load'][1:]} load".replace("+ 1 ", "+ ")
    assert run[2]["The equations"].table.to_numpy().tolist() == [["load", "0.2 to 0.8"]]


def test_exported_rows_carry_their_limits_names(run, tmp_path):
    run[1].export(tmp_path / "street.lp")
    text = (tmp_path / "street.lp").read_text()
    assert "rise(0)_le_2" in text and "rise(1)_le_2" in text


def test_the_price_of_safety_follows_the_normal_quantiles(run):
    table = run[2]["The price of safety"].table
    risks, own = table["Accepted rate (%)"] / 100, table[""] == "this policy"
    aim = risks[own].item()
    expected = GAIN * 0.13 * (norm.isf(aim) - norm.isf(risks))
    assert table["For each instance"].tolist() == pytest.approx(expected, rel=0.2)
    gains = run[2]["What each unknown costs"].table.set_index("Unknown")["For each instance"]
    left = {"large": 0.05, "small": 0.12, "All together": 0}
    expected = {name: GAIN * norm.isf(aim) * (0.13 - sd) for name, sd in left.items()}
    assert gains.to_dict() == pytest.approx(expected, rel=0.15, abs=0.01)


def test_the_use_that_binds_leaves_out_the_home_that_helps(run):
    table = run[2]["The envelopes"].table
    assert table["In full use for"].tolist() == ["2 of 2", "1 of 2"]


def test_a_gain_keeps_its_sign_and_the_curve_ends_at_the_last_simulation(run):
    summary, _, sections = run
    mean = pd.read_parquet(Path(summary.output, "decisions.parquet")).query("verified")["objective"]
    assert summary.results["mean_objective"] == pytest.approx(mean.mean())
    assert summary.results["mean_cost"] == pytest.approx(-mean.mean())
    text = Parsed(Path(summary.output, "report.html")).text
    assert f"Mean objective {mean.mean():.4g}" in text and "ean cost" not in text.split("Tuning")[0]
    rounds = sections["Would a larger budget pay?"].table
    assert rounds["Simulations"].iloc[-1] == summary.simulations.learning
    assert "function: sim.py:simulate" in text.replace("'", "") and "load: [0.2, 0.8]" in text
    assert "null" not in text


@pytest.mark.parametrize("planes", [CORNER, STEP], ids=["one piece", "two pieces"])
def test_a_nomogram_shades_what_the_planes_accept_and_draws_the_points_on_its_slice(planes):
    points = pd.DataFrame({"x": [1, 9, 2], "y": [1, 9, 2], "room": [6, 6, 8]})
    points["verified"] = [True, False, True]
    (axes,) = nomogram(planes, 1.0, Slice(INPUTS, np.zeros(3), (0, 1)), points, False).axes
    x, y = (places := np.random.default_rng(0).uniform(0, 10, (2000, 2))).T
    shaded = [patch.get_path().contains_points(places) for patch in axes.patches[1:]]
    room = 6 - MARGIN + (x > 5) * (planes is STEP)
    inside = (0.6 * x + 0.8 * y <= room) & (x <= room) & ((y <= room) | (planes is STEP))
    assert (np.any(shaded, axis=0) == inside).all()
    drawn = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert drawn["Simulated nearby, accepted"] == [[1, 1]]
    assert drawn["Simulated nearby, rejected"] == [[9, 9]]


def test_a_nomogram_comes_closer_to_a_region_that_is_a_sliver():
    """With this margin, y ≤ 1 − 0.75 x is all that is left."""
    none = pd.DataFrame(columns=[*INPUTS.names, "verified"], dtype=float)
    cut = Slice(INPUTS, np.array([-1.0, -1, 0]), (0, 1))
    (axes,) = nomogram(TANGENT, 5.2 / MARGIN, cut, none, False).axes
    assert axes.patches[1].get_xy().max(axis=0) == pytest.approx([4 / 3, 1], rel=1e-4)
    assert (*axes.get_xlim(), *axes.get_ylim()) == pytest.approx((0, 8 / 3, 0, 2), abs=1e-4)
