"""A small version of benchmarks/coverage.py, in which the true rate is 25 % and the target 24 %."""

from dataclasses import replace

import pytest

from benchmarks.coverage import SOURCES, trial
from orchestrator.certifying.certificate import Certificate
from orchestrator.study.selection import select


@pytest.fixture(scope="module")
def quarter():
    with trial(hours=6) as found:
        yield found


@pytest.mark.parametrize("source", SOURCES[:-1])
def test_a_policy_just_above_its_target_is_seldom_certified(quarter, source):
    # At 5 %, three of six have a chance of 0.2 %. A miscounted source passes nearly always.
    assert sum(quarter.is_certified(source, seed) for seed in range(6)) <= 2


def test_a_member_that_passed_by_luck_does_not_win_its_sweep(quarter):
    lab, policy, _ = quarter.certify("ranges", 0)
    lucky = replace(policy, certificate=Certificate.issue(lab.study.certify, 12, 0, 0))
    assert not lucky.objection
    winners = []
    for seed in range(6):
        lab.study = lab.study.model_copy(update={"seed": seed})
        winners.append(select(lab, {1: (lab.study, policy), 2: (lab.study, lucky)}).winner)
    assert winners.count(None) >= 4
