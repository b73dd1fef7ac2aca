"""Lists and mappings, rejections without outputs, outputs in the cost, and what is stored."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from orchestrator import InputError
from orchestrator.custom.earlier import earlier_rows
from orchestrator.labelling.files import label_file
from orchestrator.labelling.labeller import Labeller
from orchestrator.labelling.simulation import label_directly
from orchestrator.runtime.engine import InlineEngine
from orchestrator.runtime.progress import Silent
from orchestrator.settings.loading import load_study
from orchestrator.simulators.acceptance import Acceptance
from orchestrator.simulators.simulator import UserSimulator
from tests.custom.studies import study

FLOW = """
def simulate(x, y):
    if x > 5:
        return {"converged": False, "steps": 30}
    return {"converged": True, "steps": 3, "v": [x, x + y], "loss": x * x, "engine": object()}
"""
ACCEPT = "converged and v <= 2"


def points(xs):
    return pd.DataFrame({"x": xs, "y": 0.5})


def direct(path, xs):
    return label_directly(UserSimulator(load_study(path).task.setup), points(xs))


def labeller(path, *overrides):
    loaded = load_study(path, overrides)
    simulator = UserSimulator(loaded.task.setup)
    return Labeller(loaded, simulator, InlineEngine(), path.parent / "home", Silent())


@pytest.mark.parametrize(
    ("batch", "value", "keys"),
    [
        (None, "(x, x + y)", "01"),
        (None, "np.array([[x], [x + y]])", "01"),
        (None, "{'a': x, 'b': x + y} if x < 2 else {'b': x + y, 'a': x}", "ab"),
        (None, "pd.Series([x, x + y], [7, 9])", "79"),
        (2, "np.column_stack([x, x + y])", "01"),
        (2, "pd.DataFrame({'a': x, 'b': x + y})", "ab"),
        (2, "{'a': x, 'b': x + y}", "ab"),
        (2, "x.map(lambda one: [one, one + 0.5])", "01"),
    ],
)
def test_each_element_is_a_column_and_all_must_hold(tmp_path, batch, value, keys):
    head = "def simulate(p):\n    x, y = p.x, p.y" if batch else "def simulate(x, y):"
    imports = "import numpy as np" + ", pandas as pd" * ("pd." in value)
    source = f"{imports}\n{head}\n    return {{'v': {value}}}"
    found = direct(study(tmp_path, source, {"batch": batch}, accept="v <= 2"), [1, 2, 3])
    assert list(found) == ["x", "y", f"v[{keys[0]}]", f"v[{keys[1]}]", "outcome"]
    assert found.iloc[:, 2:4].to_numpy().tolist() == [[1, 1.5], [2, 2.5], [3, 3.5]]
    assert Acceptance("v <= 2").accepted(found).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("form", "text"),
    [
        ("json", 'solving\n{"converged": true, "v": [1, 2.5]}'),
        ("csv", "Converged,V[0],V[1]\nyes,1,2.5"),
        ("csv", 'converged,v\nyes,"[1, 2.5]"'),
    ],
)
def test_a_program_may_write_a_list(tmp_path, form, text):
    command = {"command": ["{python}", "sim.py"], "format": form}
    found = direct(study(tmp_path, f"print({text!r})", command, accept=ACCEPT), [0])
    assert found.loc[0, ["converged", "v[0]", "v[1]"]].tolist() == [True, 1, 2.5]


def test_a_rejection_needs_no_other_output_and_keeps_those_it_has(tmp_path):
    source = """
    nan, inf = float("nan"), float("inf")
    def simulate(x, y):
        return [
            {"state": "collapsed"},
            {"state": "collapsed", "v": None, "loss": 4},
            {"state": "collapsed", "v": nan, "loss": nan},
            {"state": "collapsed", "v": [1, nan]},
            {"state": "fine", "v": [1, inf], "loss": 2},
            {"state": "fine", "v": [1, nan], "loss": 2},
            {"state": "fine", "loss": 2},
        ][int(x)]
    """
    accept = "state != collapsed and v >= 0"
    path = study(tmp_path, source, accept=accept, minimise="x + loss")
    found, nan = direct(path, range(7)), np.nan
    assert found["outcome"].tolist() == ["ok"] * 5 + ["error"] * 2
    expected = [[nan] * 3, [nan, nan, 4], [nan] * 3, [1, nan, nan], [1, np.inf, 2]]
    np.testing.assert_array_equal(found[["v[0]", "v[1]", "loss"]][:5], expected)
    assert found["message"][5] == "v[1] is NaN"
    assert np.flatnonzero(Acceptance(accept).accepted(found)).tolist() == [4]
    assert Acceptance(accept).accepted(direct(path, [0])).tolist() == [False]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("[y] * int(x)", "v has 2 elements at one point and 3 elements"),
        ("{f'bus_{x:.0f}': y}", r"1 element at another; only one of them has v\[bus_2\]"),
        ("y if x == 2 else [y, y]", "v has a single value at one point and 2 elements"),
    ],
)
def test_elements_that_change_stop_the_run_also_against_the_cache(tmp_path, value, cause):
    path = study(tmp_path, f"simulate = lambda x, y: dict(v={value})", accept="v <= 1")
    with pytest.raises(InputError, match=cause):
        direct(path, [2, 3])
    labeller(path).label(points([2]))
    with pytest.raises(InputError, match=cause):
        labeller(path).label(points([3]))
    assert labeller(path).label(points([2]))["outcome"].tolist() == ["ok"]


def test_a_file_has_every_column_though_its_first_chunk_is_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.labelling.files._CHUNK", 2)
    loaded = load_study(study(tmp_path, FLOW, accept=ACCEPT), ["engine.kind=inline"])
    points([6, 7, 1, 8, 9]).to_csv(tmp_path / "in.csv", index=False)
    label_file(loaded, tmp_path / "in.csv", tmp_path / "o.parquet", home=tmp_path / "h")
    found = pd.read_parquet(tmp_path / "o.parquet")
    assert list(found) == ["x", "y", "converged", "v[0]", "v[1]", "outcome", "message"]
    assert found["v[1]"].fillna(0).tolist() == [0, 0, 1.5, 0, 0]


@pytest.mark.parametrize("output", ["slack_mw", "losses_kw", "gen_1_mw", "gen_2_mvar", "gen_22_mw"])
def test_a_name_in_the_cost_that_is_no_input_is_an_output(tmp_path, output):
    ranges = {"decisions": {"gen_2_mw": [0, 1]}, "instances": {"price": [1, 2]}}
    path = study(tmp_path, minimise=f"price * {output} + gen_2_mw", **ranges)
    assert load_study(path).task.cost_outputs == (output,)


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        ("gne_2_mw", "Did you mean 'gen_2_mw'"),
        ("gen2_mw", "Did you mean 'gen_2_mw'"),
        ("gen_2_mw * loss", "not linear"),
        ("loss * loss", "not linear"),
        ("converged", "a bool and no number"),
    ],
)
def test_a_mistake_in_the_cost_is_refused_on_loading(tmp_path, cost, cause):
    with pytest.raises(InputError, match=cause):
        load_study(study(tmp_path, accept=ACCEPT, minimise=cost, decisions={"gen_2_mw": [0, 1]}))


def test_a_declared_output_may_look_like_an_input(tmp_path):
    path = study(tmp_path, simulator={"outputs": {"xx": "float"}}, minimise="xx")
    assert load_study(path).task.cost_outputs == ("xx",)


@pytest.mark.parametrize(
    ("cost", "cause"), [("losses", "Did you mean 'loss'"), ("v", "v, which has 2 elements")]
)
def test_a_cost_without_its_number_stops_at_the_first_measurement(tmp_path, cost, cause):
    path = study(tmp_path, FLOW, accept=ACCEPT, minimise=cost)
    wrong = labeller(path)
    wrong.label(points([6]))
    with pytest.raises(InputError, match=f"{cause}.*returns converged, steps, v, loss"):
        wrong.label(points([1]))
    mended = labeller(path, "task.minimise=loss")
    mended.label(points([6, 1]))
    assert mended.counts.new == 0


def test_a_further_output_comes_from_the_stored_labels(tmp_path):
    path = study(tmp_path, FLOW, accept="converged")
    labeller(path).label(points([1, 3, 6]))
    changes = [f"task.accept={ACCEPT}", "task.minimise=loss", "task.simulator.outputs={steps: int}"]
    later = labeller(path, *changes)
    found = later.label(points([1, 3, 6])).fillna(0)
    assert later.counts.new == 0
    assert found[["v[1]", "loss", "steps"]].T.to_numpy().tolist() == [
        [1.5, 3.5, 0],
        [1, 9, 0],
        [3, 3, 30],
    ]


def test_an_output_too_large_to_keep_unasked_is_simulated_once_when_it_is_named(tmp_path):
    path = study(tmp_path, "simulate = lambda x, y: dict(total=x, trace=[x] * 6000)")
    labeller(path).label(points([1, 2]))
    for new in (2, 0):
        later = labeller(path, "task.accept=trace <= 1")
        assert later.label(points([1, 2]))["trace[5999]"].tolist() == [1, 2]
        assert later.counts.new == new


def test_typed_labels_that_lack_an_output_are_not_served(tmp_path):
    stored = shutil.copytree(Path(__file__).parents[1] / "formats/format-1", tmp_path / "stored")
    rows = pd.read_parquet(stored / "out/decisions.parquet")[:1]
    with pytest.raises(InputError, match=r"names 'heat'.*returns flow\.$"):
        labeller(stored / "study.yaml", "task.minimise=x + heat").label(rows)


def test_the_opendss_example_accepts_little_infeed_and_rejects_much():
    settings = load_study(Path(__file__).parents[2] / "examples" / "opendss").task
    roofs = {"school_kw": [40, 150], "mill_kw": [15, 80], "farm_kw": [10, 60], "cottages_kw": 2}
    rows = pd.DataFrame({**roofs, "farm_kvar": 0, "load_share": 0.2, "grid_pu": 1.02})
    found = label_directly(UserSimulator(settings.setup), rows)
    assert Acceptance(settings.accept).accepted(found).tolist() == [True, False]
    assert found["export_kw"][0] == pytest.approx(67 - 0.2 * 91, abs=1)  # less the losses


@pytest.mark.parametrize("form", ["labelled.csv", "cells.csv", "lists.parquet"])
def test_earlier_rows_are_read_as_the_labeller_gives_them(tmp_path, form):
    path = study(tmp_path, FLOW, accept=ACCEPT)
    rows = points([1.0, 6.0, 2.0]).assign(converged=[True, False, True], note="mine")
    rows.to_csv(tmp_path / "in.csv", index=False)
    if form == "labelled.csv":
        loaded = load_study(path, ["engine.kind=inline"])
        label_file(loaded, tmp_path / "in.csv", tmp_path / form, home=tmp_path / "h")
    elif form == "cells.csv":
        rows.assign(V=["[1, 1.5]", "", "[2, 2.5]"]).to_csv(tmp_path / form, index=False)
    else:
        rows.assign(v=[[1, 1.5], None, [2, 2.5]]).to_parquet(tmp_path / form)
    settings = load_study(study(tmp_path, FLOW, accept=ACCEPT, labels=form)).task
    pd.testing.assert_frame_equal(earlier_rows(settings), direct(path, [1, 6, 2]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,converged,v\n1,true,1", "'y'"),
        ("x,y,converged\n1,1,true", "'v'"),
        ("x,y,converged,v,outcome\n1,1,,,timeout\n1,1,true,,ok", "row 2: v has no value"),
        ('x,y,converged,v\n1,1,true,"[1,2]"\n1,1,true,[1]', "row 2: .* 2 elements .* 1 element"),
        ("x,y,converged,v,outcome\n1,1,true,1,fine", "row 1: outcome is 'fine'"),
    ],
)
def test_a_mistake_in_the_earlier_rows_is_named(tmp_path, text, cause):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(InputError, match=f"rows.csv.*{cause}"):
        earlier_rows(load_study(study(tmp_path, accept=ACCEPT, labels="rows.csv")).task)
