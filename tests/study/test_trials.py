"""Which instances judge a policy, and what its verdict and its audits then claim."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import orchestrator
from orchestrator import InputError
from orchestrator.certifying.certificate import Certificate
from orchestrator.methods.emulator.warm_start import Inheritance
from orchestrator.sections import CertifySettings
from orchestrator.settings.loading import load_study
from orchestrator.study.audit import judged
from orchestrator.study.loop import check
from orchestrator.study.outlook import outlook
from orchestrator.study.selection import select
from tests.study.tiny import PLAIN, content, run, trials_of


def log(folder, rows=240):
    """Hourly, and fit to be both a history and labels."""
    rng = np.random.default_rng(0)
    time = pd.date_range("2024-01-01", periods=rows, freq="h")
    table = pd.DataFrame({"time": time, "load": rng.uniform(4, 6, rows), "g": 8 * rng.random(rows)})
    table.assign(flow=table["load"] - table["g"]).to_csv(folder / "log.csv", index=False)
    return str(folder / "log.csv")


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    return tmp_path_factory.mktemp("trials")


@pytest.fixture(scope="module")
def study(place):
    return content(place, history=log(place), labels=str(place / "log.csv"))


@pytest.fixture(scope="module")
def first(place, study):
    return run(study, place)


def test_by_default_a_first_attempt_at_one_percent_takes_321_simulations(tmp_path):
    certify = load_study(content(tmp_path) | {"certify": {}}).certify
    assert (certify.instances, certify.attempts) == (321, 3)


def test_other_settings_get_other_instances_and_other_workers_the_same(tmp_path):
    def loads(*changes):
        return set(trials_of(content(tmp_path), tmp_path, changes).instances(20)["load"])

    assert loads() == loads("engine.workers=3", "name=other", "task.simulator.timeout_s=9")
    for change in ("budget.simulations=20", "task.accept=flow <= 2", "certify.confidence=0.9"):
        assert not loads() & loads(change)


def test_equal_instances_all_count_and_each_has_a_call_of_its_own(tmp_path):
    source = (
        "import random\ndef simulate(g, load):\n    return {'flow': random.random()}\n"
        "def draw(count, rng):\n    return {'load': [5.0] * count}\n"
    )
    trials = trials_of(content(tmp_path, source, draw=f"{tmp_path}/sim.py:draw"), tmp_path)
    made = trials.instances(30).assign(g=1.0, status="optimal", cost=1.0)
    (learnt,) = trials.bench.label(made[:1])["flow"]
    whole, in_waves = (trials.check(made, None, 1, allowed).rows for allowed in (None, 0))
    assert len({learnt, *whole["flow"]}) == 31 == trials.bench.counts.new
    assert whole["flow"].equals(in_waves["flow"])
    assert trials.bench.label(made[:1])["flow"][0] == learnt


def test_attempts_share_no_held_out_instance_and_each_sees_every_hour(tmp_path):
    trials = trials_of(content(tmp_path, history=log(tmp_path, 3000)), tmp_path)
    drawn = [trials.instances(300, attempt, 300 * (attempt - 1)) for attempt in (1, 2, 3)]
    assert [len(set(rows.index % 24)) for rows in drawn] == [24] * 3
    held, task = pd.concat(drawn)["load"], trials.bench.task
    assert held.is_unique and held.isin(task.held_out.rows["load"]).all()
    assert not task.instances(5000, np.random.default_rng(0))["load"].isin(held).any()


def test_a_historys_verdict_names_its_period_and_the_labels_that_were_left_out(first, study):
    assert first.met and first.certificate.held_out == "2024-01-07 16:00 to 2024-01-10 23:00"
    assert "fresh" not in first.verdict and "earlier run" not in first.verdict
    # At the first attempt's 96 %, 1 - 0.04 ** (1 / days). The short first day may not be drawn.
    assert re.search(r"each of (3 days .* at 65\.9|4 days .* at 55\.3) %", first.verdict)
    assert "left out 80 rows of task.labels" in first.verdict
    assert len(check(load_study(study)).earlier()) == 160


def test_a_changed_run_on_the_same_period_says_so_and_inherits_no_held_out_row(first, study, place):
    def inherited(held_out):
        changed = load_study(study, {"task.held_out": held_out, "budget.simulations": 30})
        task = check(changed)
        return len(Inheritance(place / "home", changed, task, task.ranges).points())

    assert inherited(70) > 0 == inherited(100)
    assert "1 earlier run with other" in run(study, place, "changed", seed=1).verdict


def test_check_says_how_much_longer_a_short_history_must_be(study):
    short = load_study(study, ["certify.max_failure_rate=0.01"])
    *_, columns, dates, shortage = outlook(short, check(short))
    assert columns == "Of log.csv it reads load." and "(2024-01-06 to 2024-01-10 23:00)" in dates
    assert "179 more" in shortage and "longer by 358 instances, or about 15 days" in shortage


def test_a_sweep_counts_failures_so_that_skipping_dear_instances_does_not_win(first, study, place):
    policy, bench = orchestrator.load_policy(first.output), trials_of(study, place / "home").bench
    # It is no dearer where it decides, and has no decision for a load above 5.5.
    decisions = {"g": policy.settings.decisions["g"].model_copy(update={"high": 2.5})}
    narrow = replace(policy, settings=policy.settings.model_copy(update={"decisions": decisions}))
    chosen = select(bench, {1: (bench.study, narrow), 2: (bench.study, policy)})
    assert chosen.winner == 2 and chosen.certificate.met
    assert chosen.costs[2] == pytest.approx(bench.task.held_out.rows["load"].mean() - 3, abs=0.01)


def test_an_audit_takes_copies_and_hours_of_one_day_for_what_they_are_worth(first):
    claim = Certificate.issue(CertifySettings(), 299, 0, 0)
    policy = replace(orchestrator.load_policy(first.output), certificate=claim)

    def audit(loads, failed, days=None):
        rows = pd.DataFrame({"load": loads, "status": "optimal", "cost": 1.0, "verified": ~failed})
        return judged(policy, rows, rows, days)

    hours, loads = np.arange(168), np.linspace(4, 6, 168)
    assert "failure rate at 95 %" in audit(np.full(168, 5.0), hours < 0).verdict
    assert "failure rate at 34.9 %" in audit(loads, hours < 0, hours // 24).verdict
    one_bad_day, every_peak = (audit(loads, f, hours // 24) for f in (hours < 24, hours % 24 == 19))
    assert one_bad_day.chance == pytest.approx(binom.sf(0, 7, claim.failure_rate_bound))
    assert every_peak.chance == pytest.approx(binom.sf(6, 168, claim.failure_rate_bound))
    assert one_bad_day.passed and not every_peak.passed
    assert not audit(np.where(hours % 2, loads, 4.0), hours % 2 == 0).passed


def test_the_certified_range_is_the_studys_own_to_its_edge(first):
    policy, loads = orchestrator.load_policy(first.output), pd.DataFrame({"load": [4, 6, 6.01]})
    made = policy.decide(loads)
    assert list(made["status"]) == ["optimal", "optimal", "uncertified"]
    assert made.loc[2, ["g", "cost"]].isna().all() and made["load"][2] == 6.01
    for way in ("verify", "uncertified"):
        assert policy.decide(loads, **{way: True})["g"][2] == pytest.approx(3.01, abs=0.01)
    with pytest.raises(InputError, match=r"load is 6\.01, outside the certified range"):
        policy.embed({"g": 4, "load": 6.01})
    with pytest.warns(UserWarning, match="limits were learnt"):
        policy.embed({"g": 4, "load": 6.01}, uncertified=True)
    assert first.margin is None


def test_verification_uses_the_simulator_as_it_is_today(first, place):
    (place / "sim.py").write_text(PLAIN.replace("load - g", "1.2 * load - g"))
    try:
        policy = orchestrator.load_policy(first.output, place / "home")
        made = policy.decide(pd.DataFrame({"load": [5.0]}), verify=True)
    finally:
        (place / "sim.py").write_text(PLAIN)
    assert made["verified"][0] and 3 <= made["g"][0] < 3.5  # the copy would confirm 2


def test_outputs_and_columns_that_are_named_like_ours_keep_their_values(tmp_path):
    source = (
        "def simulate(g, load):\n"
        "    return {'margin': 3 - load + g, 'cost': 100 + g * g, 'status': 'fine'}\n"
    )
    task = {"accept": "margin >= 0 and status == fine", "minimise": "cost + 50 * g"}
    summary = run(content(tmp_path, source, **task), tmp_path)
    given = pd.DataFrame({"load": [4.2, 5.8], "cost": ["mine", "yours"]})
    made = orchestrator.load_policy(summary.output).decide(given, verify=True)
    g = made["g"].to_numpy()
    assert made["cost"].to_numpy() == pytest.approx(100 + g * g + 50 * g)
    assert made["cost (simulator)"].to_numpy() == pytest.approx(100 + g * g)
    assert made["margin (simulator)"].to_numpy() == pytest.approx(3 - made["load"] + g, abs=1e-9)
    assert made.loc[0, ["status", "status (simulator)", "cost (given)"]].tolist() == [
        *("optimal", "fine", "mine")
    ]
    with pytest.raises(InputError, match="'simulations' is reserved"):
        check(load_study(content(tmp_path, instances={"simulations": [0, 1]})))
