import numpy as np
import pytest
from scipy.stats import binom, binomtest

from orchestrator.certifying.certificate import (
    Certificate,
    chance_to_certify,
    failure_rate_bound,
    failures_allowed,
    instances_needed,
    instances_of,
    instances_to_pass,
)
from orchestrator.sections import CertifySettings


@pytest.mark.parametrize(("failures", "trials"), [(0, 299), (1, 50), (4, 1000), (49, 50), (5, 5)])
def test_the_bound_is_the_exact_binomial_limit(failures, trials):
    exact = binomtest(failures, trials, alternative="less").proportion_ci(0.95).high
    assert failure_rate_bound(failures, trials, 0.95) == pytest.approx(exact, abs=1e-9)


def test_unsolved_and_unchecked_instances_count_as_failures():
    settings = CertifySettings(instances=1000)
    assert Certificate.issue(settings, 1000, unsolved=0, violations=4).met
    assert not Certificate.issue(settings, 1000, unsolved=1, violations=4).met
    assert not Certificate.issue(settings, 1000, unsolved=0, violations=4, unchecked=1).met


@pytest.mark.parametrize("attempts", [1, 2, 3, 20])
@pytest.mark.parametrize("instances", [321, 2000])
def test_a_policy_at_the_limit_passes_some_attempt_at_most_one_time_in_twenty(attempts, instances):
    settings, chances = CertifySettings(instances=instances, attempts=attempts), []
    for attempt in range(1, attempts + 1):
        count = instances_of(settings, attempt)
        met = [k for k in range(20) if Certificate.issue(settings, count, 0, k, 0, attempt).met]
        chances.append(binom.cdf(max(met), count, 0.01))
    assert 0.02 < sum(chances) <= 0.05


def test_one_percent_takes_299_instances_and_321_if_further_attempts_are_kept_open():
    assert [instances_needed(CertifySettings(attempts=k)) for k in (1, 2, 3)] == [299, 321, 321]


@pytest.mark.parametrize("target", [0.01, 0.05, 0.2])
def test_half_the_target_passes_four_times_in_five_and_would_not_on_fewer_instances(target):
    settings = CertifySettings(max_failure_rate=target, attempts=3)
    counts = np.arange(1, instances_to_pass(settings, target / 2, 0.8) + 1)
    chances = binom.cdf(binom.ppf(0.04, counts, target) - 1, counts, target / 2)
    assert chances[-1] >= 0.8 > chances[:-1].max()


def test_the_chance_to_certify_matches_a_simulation():
    settings, rng = CertifySettings(instances=1000), np.random.default_rng(0)
    counts = rng.binomial(1000, rng.beta(2.5, 498.5, size=100_000))
    passed = np.mean(counts <= 4)
    assert chance_to_certify(settings, 2, 500) == pytest.approx(passed, abs=0.01)


@pytest.mark.parametrize("rate", [0.02, 0.05, 0.051, 0.1, 0.3])
def test_the_bound_stays_valid_when_an_attempt_stops_at_one_failure_too_many(rate):
    settings = CertifySettings(instances=150, max_failure_rate=0.05, confidence=0.9)
    allowed = failures_allowed(settings)
    assert binom.cdf(allowed, 150, 0.05) <= 0.1 < binom.cdf(allowed + 1, 150, 0.05)
    ends = [(f, 150, binom.pmf(f, 150, rate)) for f in range(allowed + 1)]
    ends += [(allowed + 1, n, rate * binom.pmf(allowed, n - 1, rate)) for n in range(1, 151)]
    assert sum(chance for *_, chance in ends) == pytest.approx(1)
    assert sum(chance for f, n, chance in ends if failure_rate_bound(f, n, 0.9) < rate) <= 0.1


def test_infeasible_instances_stay_failures_and_the_others_get_a_bound_of_their_own():
    found = Certificate.issue(CertifySettings(), 400, unsolved=16, violations=0, infeasible=16)
    assert found.failure_rate_bound > 16 / 400 and not found.met
    assert found.feasible_failure_rate_bound == pytest.approx(1 - 0.05 ** (1 / 384))
