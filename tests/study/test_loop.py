import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import orchestrator
from orchestrator import InputError
from orchestrator.data.seeds import derive_rng
from orchestrator.learning.constraint import Cuts


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    return tmp_path_factory.mktemp("loop")


@pytest.fixture(scope="module")
def run(place, quick_study):
    def run(out, home="home", **changes):
        overrides = {**quick_study, **{k.replace("__", "."): v for k, v in changes.items()}}
        return orchestrator.run(
            "n1-case39", overrides=overrides, home=place / home, out=place / out
        )

    return run


@pytest.fixture(scope="module")
def first(run):
    return run("first")


@pytest.fixture(scope="module")
def policy(first):
    return orchestrator.load_policy(first.output)


def decisions_of(summary):
    return pd.read_parquet(f"{summary.output}/decisions.parquet")


def test_the_certificate_and_the_gap_follow_from_the_published_decisions(first, policy):
    decisions, certificate = decisions_of(first), first.certificate
    made = decisions.dropna(subset="cost")
    secure = policy.task.simulator.simulate(made)["secure"].to_numpy()
    assert (made["verified"] == secure).all()
    assert (certificate.instances, certificate.failures) == (400, 400 - secure.sum())
    assert certificate.met and first.met
    prices = {f"gen_{bus}_mw": g.cost_per_mwh for bus, g in policy.settings.generators.items()}
    np.testing.assert_allclose(made["cost"], made[list(prices)] @ pd.Series(prices))
    gap = made["cost"][secure].sum() / policy.task.reference(made[secure]).sum() - 1
    assert first.cost_gap_percent == pytest.approx(100 * gap, abs=1e-5)
    assert 0 <= first.cost_gap_percent < 0.5


def test_the_output_folder_has_the_documented_parts(first, place):
    summary = json.loads((place / "first/summary.json").read_text())
    assert summary == json.loads(json.dumps(first.to_dict()))
    assert summary["format"] == 1 and summary["run_id"]
    assert list(summary["seconds"]) == [
        *("label", "learn", "refine", "calibrate", "certify", "compare", "publish")
    ]
    assert "Certified" in (place / "first/report.html").read_text()
    assert not list((place / "first").glob(".*"))


def test_certification_instances_are_seen_by_no_earlier_stage(first, policy, place):
    certified = decisions_of(first)["load_1_mw"]
    shards = (place / "home/labels").rglob("*.parquet")
    points = pd.concat(pd.read_parquet(shard).filter(regex="^(gen|load)_") for shard in shards)
    labelled = points.drop_duplicates()
    assert labelled["load_1_mw"].isin(certified).sum() <= len(certified)
    tuned_on = policy.task.instances(200, derive_rng(0, "margin", 1))["load_1_mw"]
    assert tuned_on.isin(labelled["load_1_mw"]).any()
    assert not tuned_on.isin(certified).any()


def test_a_second_run_simulates_nothing_even_without_its_checkpoints(first, run, place):
    again = run("again")
    shutil.rmtree(place / "home/checkpoints")
    recomputed = run("recomputed")
    for summary in (again, recomputed):
        assert (summary.simulations.new, summary.simulations.rechecked) == (0, 8)
        assert summary.simulations.cached == first.simulations.new + first.simulations.cached
        pd.testing.assert_frame_equal(decisions_of(summary), decisions_of(first), check_exact=True)


def test_ray_gives_the_same_results_as_inline(first, run):
    on_ray = run("ray", home="ray-home", engine__kind="ray")
    assert (on_ray.margin, on_ray.certificate) == (first.margin, first.certificate)
    assert on_ray.simulations == first.simulations
    pd.testing.assert_frame_equal(decisions_of(on_ray), decisions_of(first), check_exact=True)


def test_an_accurate_tree_without_refinement_or_margin_misses_in_both_attempts(run):
    plain = run("plain", refine__rounds=0, margin__value=0.0, certify__attempts=2)
    assert plain.surrogate["accuracy"] > 0.9
    assert plain.certificate.failures > 100 and plain.certificate.attempt == 2
    assert not plain.met and plain.verdict.startswith("Not certified")


def test_the_verdict_tells_when_instances_have_no_secure_decision_at_all(run):
    tight = run("tight", task__generators__31__max_mw=300, refine__rounds=0, margin__value=0.0)
    impossible = decisions_of(tight)["reference_cost"].isna().sum()
    assert impossible and f"no acceptable decision for {impossible} of them" in tight.verdict
    assert tight.certificate.infeasible == impossible and not tight.met
    assert f"Of the other {400 - impossible}," in tight.verdict and "examined" in tight.verdict


def test_where_nothing_binds_the_policy_has_no_learned_constraint(run):
    loose = {"task__line_limit_mw": 1e6, "task__redispatch_mw": 1e6, "refine__rounds": 1}
    free = run("free", task__islanding_outages=False, **loose)
    assert free.met and free.verdict.count("no learned constraint") == 1
    assert free.cost_gap_percent == pytest.approx(0, abs=1e-6)


def test_a_hopeless_study_is_refused_and_the_earlier_results_stay(first, run, place):
    before = {path: path.read_bytes() for path in (place / "first").rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="none of 100 load draws has a secure dispatch"):
        run("first", task__loads={"low": 3, "high": 4})
    assert {path: path.read_bytes() for path in before} == before


def test_a_folder_of_the_users_is_not_replaced(run, place):
    (place / "mine/plots").mkdir(parents=True)
    with pytest.raises(InputError, match="would be replaced"):
        run("mine")


def test_a_loaded_policy_repeats_the_certified_decisions_and_keeps_other_columns(first, policy):
    certified = decisions_of(first)[:30]
    instances = certified[list(policy.instance_columns)].assign(day="Monday")
    instances.loc[29, "load_39_mw"] *= 1.6
    decisions = policy.decide(instances)
    np.testing.assert_allclose(decisions["cost"][:29], certified["cost"][:29])
    assert set(decisions["day"]) == {"Monday"}
    assert list(decisions["in_range"]) == [True] * 29 + [False]


def test_verifying_widens_the_margin_until_the_simulator_agrees(policy):
    cuts = policy.constraint.cuts
    loose = replace(policy.constraint, cuts=Cuts(cuts.normals, cuts.limits + 0.01))
    careless = replace(policy, constraint=loose, margin=0.0)
    instances = policy.task.instances(20, np.random.default_rng(5))
    instances.loc[19] *= 3
    assert not policy.task.simulator.simulate(careless.decide(instances)[:19])["secure"].any()
    decisions = careless.decide(instances, verify=True)
    assert list(decisions["verified"]) == [True] * 19 + [False]
    assert policy.task.simulator.simulate(decisions[:19])["secure"].all()
    assert decisions["margin"][:19].between(0.005, 0.03).all()
    assert decisions["status"][19] == "uncertified"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [("policy.json", '{"format": 99}', "Upgrade"), ("constraint.npz", "PK", "damaged")],
)
def test_a_policy_that_cannot_be_read_says_why(first, tmp_path, name, content, cause):
    shutil.copytree(f"{first.output}/policy", tmp_path / "policy")
    (tmp_path / "policy" / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        orchestrator.load_policy(tmp_path)
