import numpy as np
import pytest

from orchestrator.certifying.certificate import Certificate
from orchestrator.publishing.comparison import Performance, compare, has_weaker_target
from orchestrator.sections import CertifySettings


def certificate(target=0.2, violations=0, confidence=0.95):
    settings = CertifySettings(max_failure_rate=target, confidence=confidence)
    return Certificate.issue(settings, 1000, 0, violations)


def comparison(ours, theirs, simulated=True, violations=0):
    challenger = Performance(np.array(ours, float), certificate(violations=violations))
    champion = Performance(np.array(theirs, float), certificate())
    return compare(challenger, champion, "version 1", simulated)


def test_a_good_bound_does_not_make_up_for_a_loose_target():
    strict, loose = certificate(0.01), certificate(0.2)
    assert loose.failure_rate_bound < strict.max_failure_rate
    assert has_weaker_target(loose, strict) and not has_weaker_target(strict, loose)
    assert has_weaker_target(certificate(0.01, confidence=0.9), strict)
    assert not has_weaker_target(strict, strict)


@pytest.mark.parametrize("shift", [0, -1000])
def test_a_failure_costs_as_much_as_the_costliest_decision(shift):
    theirs = np.array([10, 10, 10, 50]) + shift
    found = comparison(np.array([np.nan, 9, 9, 49]) + shift, theirs)
    assert not found.promoted
    assert f"{(50 + 9 + 9 + 49) / 4 + shift} against {20 + shift}" in found.reason
    assert comparison(theirs - 1, theirs).promoted


def test_no_saving_pays_for_failing_clearly_more_often():
    found = comparison([np.nan] * 8 + [1] * 92, [100] * 100)
    assert not found.promoted and "fails on 8 of 100 fresh instances, against 0" in found.reason
    assert comparison([np.nan] + [1] * 99, [100] * 100).promoted


def test_a_challenger_that_refutes_its_own_certificate_does_not_take_over():
    assert not comparison([np.nan] * 50 + [1] * 50, [np.nan] * 50 + [2] * 50).promoted


def test_without_the_simulator_the_certificates_tell_the_failures():
    ours, theirs = [9.99, 109.99], [10, 110]
    assert comparison(ours, theirs, simulated=False).promoted
    # 0.2 % of the decisions at 110 in place of 60 add 0.1, and the saving is 0.01.
    assert not comparison(ours, theirs, simulated=False, violations=2).promoted
    found = comparison([1, 1], theirs, simulated=False, violations=30)
    assert not found.promoted and "30 failures in 1,000, against 0 in 1,000" in found.reason


@pytest.mark.parametrize("simulated", [True, False])
def test_an_infinite_cost_loses_and_gives_no_nan(simulated):
    finite, once, twice = [1, 2, 3], [1, 2, np.inf], [1, np.inf, np.inf]
    for better, worse in ((finite, once), (once, twice), ([-np.inf, 2, 3], finite)):
        won, lost = comparison(better, worse, simulated), comparison(worse, better, simulated)
        assert won.promoted and not lost.promoted
        assert "nan" not in won.reason + lost.reason


def test_a_gain_is_compared_with_its_own_sign():
    ours, theirs = (Performance(np.array(costs), None) for costs in ([-7.0, -9], [-6.0, -8]))
    found = compare(ours, theirs, "version 1", True, maximises=True)
    assert found.promoted and "mean objective is 8 against 7 for version 1" in found.reason
