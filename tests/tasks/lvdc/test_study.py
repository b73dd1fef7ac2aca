import itertools

import numpy as np
import pandas as pd
import pytest
from orchestrator_tasks.lvdc.settings import LvdcSettings
from orchestrator_tasks.lvdc.task import Lvdc
from pydantic import ValidationError

import orchestrator
from orchestrator import InputError
from orchestrator.runtime.asking import answer
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

QUICK = {
    "engine.kind": "inline",
    "data.samples": 1000,
    "learn.trials": 0,
    "learn.params": {"n_estimators": 8, "min_samples_leaf": 8},
    "refine.rounds": 1,
    "refine.instances": 15,
    "margin.value": 0.45,
    "certify.instances": 80,
    "certify.max_failure_rate": 0.15,
    "task.load_levels": 2,
    "task.boxes.margin": 0.0,
    "task.boxes.samples": 100,
    "task.paper.milp_trees": 2,
}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    return orchestrator.run("lvdc-2d", overrides=QUICK, home=tmp_path_factory.mktemp("lvdc"))


@pytest.fixture(scope="module")
def policy(summary):
    return orchestrator.load_policy(summary.output)


def stable_at_all_loads(task, designs, levels=(0, 10_000)):
    loads = itertools.product(levels, repeat=2)
    points = task.designs.points(designs[task.designs.names].to_numpy())
    runs = [task.simulator.simulate(points.assign(p_load1_w=a, p_load2_w=b)) for a, b in loads]
    return np.all([run["stable"] for run in runs], axis=0)


def test_the_certificate_follows_from_the_published_decisions(summary, policy):
    decisions = pd.read_parquet(f"{summary.output}/decisions.parquet")
    stable = stable_at_all_loads(policy.task, decisions)
    assert decisions["verified"].tolist() == stable.tolist()
    assert summary.certificate.failures == np.sum(~stable)
    moves = sum(abs(decisions[k] - decisions[f"start_{k}"]) for k in ("k_ac", "k_pv")) / 1.9
    np.testing.assert_allclose(decisions["cost"], moves, atol=1e-8)
    assert 0 < (moves > 0).mean() < 1 and summary.met


@pytest.mark.parametrize("shape", ["cube", "box"])
def test_a_certified_box_is_stable_on_designs_that_the_study_never_saw(summary, policy, shape):
    found = summary.results[shape]
    lower, upper = np.transpose(list(found["ranges"].values()))
    designs = np.random.default_rng(5).uniform(lower, upper, (200, 2))
    stable = stable_at_all_loads(policy.task, pd.DataFrame(designs, columns=list(found["ranges"])))
    assert found["certificate"]["met"] and 1 - stable.mean() <= 0.15
    sides = (upper - lower) / 1.9
    size = sides.prod() if shape == "box" else sides.min() / 2
    assert size == pytest.approx(found["volume" if shape == "box" else "half_side"], abs=1e-6)


def test_both_back_ends_prove_the_same_answers_inside_the_study(summary):
    assert list(summary.results["back_ends"]) == ["adjust", "reliable", "volume"]
    for pair in summary.results["back_ends"].values():
        assert pair["search_status"] == pair["milp_status"] == "optimal"
        assert pair["search"] == pytest.approx(pair["milp"], rel=1e-6)


def test_a_start_outside_the_ranges_is_named(policy):
    with pytest.raises(InputError, match=r"row 2: k_pv is 2\.5, outside the range of 0\.1 to 2"):
        policy.decide(pd.DataFrame({"k_ac": [1.0, 1.0], "k_pv": [1.0, 2.5]}))


def test_a_kept_parameter_stays_even_if_no_design_is_left(policy):
    task = Lvdc(policy.settings.model_copy(update={"keep": ("k_pv",)}))
    starts = pd.DataFrame({"k_ac": [0.2, 1.9], "k_pv": [0.9, 1.9]})
    made = task.decider(policy.constraint, policy.margin, policy.solve).decide(starts)
    assert made["k_pv"][0] == 0.9 and made["k_ac"][0] > 0.2
    task = Lvdc(policy.settings.model_copy(update={"keep": ("k_ac", "k_pv")}))
    made = task.decider(policy.constraint, policy.margin, policy.solve).decide(starts)
    assert made["status"].tolist() == ["infeasible", "optimal"]
    assert made.loc[0, ["k_ac", "c_ac_f", "cost"]].isna().all()


def test_a_design_is_verified_only_if_every_load_is_stable():
    task = Lvdc(LvdcSettings())
    designs = task.instances(60, np.random.default_rng(1))
    checked = answer(
        task.verify(task.designs.points(designs.to_numpy())),
        lambda points: points.join(task.simulator.simulate(points)),
    )
    expected = stable_at_all_loads(task, designs, (0, 5000, 10_000))
    assert checked["verified"].tolist() == expected.tolist()
    assert task.simulator.simulate(checked)["stable"].tolist() == expected.tolist()
    assert np.any(stable_at_all_loads(task, designs, (0,)) & ~expected)


@pytest.mark.parametrize(("sampling", "scale"), [("linear", np.asarray), ("log", np.log)])
def test_the_latin_hypercube_fills_every_slice_of_its_scale(sampling, scale):
    task = Lvdc(LvdcSettings(sampling=sampling, training_loads="sampled"))
    points = next(task.sample(50, np.random.default_rng(0)))
    for name, ends in task.settings.varied.items():
        assert np.all(np.histogram(scale(points[name]), 50, tuple(scale(ends)))[0] == 1)
    assert np.all(np.histogram(points["p_load1_w"], 50, (0, 10_000))[0] == 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"keep": ["l_ac"]}, "keep: 'l_ac' is not one of"),
        ({"ranges": {"k_ac": [2, 1]}}, "k_ac must rise"),
        ({"start": {"k_ac": 1}}, "start: c_ac_f needs a value"),
    ],
)
def test_settings_that_contradict_the_parameters_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        LvdcSettings(**settings)


@pytest.mark.parametrize(("name", "features"), [("lvdc", 14), ("lvdc-2d", 2), ("lvdc-paper", 14)])
def test_the_bundled_studies_are_valid(name, features):
    assert len(check(load_study(name)).features.names) == features
