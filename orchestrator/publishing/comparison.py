"""Whether a challenger has done as well as the champion on the same instances."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from orchestrator.certifying.certificate import Certificate, failure_rate_bound
from orchestrator.report.sense import Sense

_ROUNDING = 1e-9  # as a share of the cost
_LOWER_TAIL = 0.001  # the upper bound at this confidence, for one failure fewer, is a lower bound
_CHANCE = 0.05  # a surplus of failures that is rarer than this between equals is taken as real


@dataclass(frozen=True)
class Comparison:
    promoted: bool
    reason: str


@dataclass(frozen=True)
class Performance:
    """How one policy did."""

    costs: np.ndarray
    """For each instance, and NaN where the policy failed."""
    certificate: Certificate | None

    @property
    def failed(self) -> np.ndarray:
        return np.isnan(self.costs)

    @property
    def instances(self) -> str:
        kind = "held-out" if self.certificate and self.certificate.held_out else "fresh"
        return f"{len(self.costs):,} {kind} instances"

    def refutes(self, target: float) -> bool:
        """Whether it fails far more often than the target allows."""
        failures = int(self.failed.sum())
        return (
            failures > 0 and failure_rate_bound(failures - 1, len(self.costs), _LOWER_TAIL) > target
        )

    def mean_cost(self, of_failure: float, simulated: bool) -> float:
        """Without the simulator, the certificate tells what share of the decisions would fail."""
        found, unseen = self.certificate, 0.0
        if not simulated and found is not None and found.instances > found.unsolved:
            unseen = (found.violations + found.unchecked) / (found.instances - found.unsolved)
        costs = np.where(self.failed, of_failure, self.costs)
        if np.inf in costs or (unseen and of_failure == np.inf):
            return np.inf
        return float((1 - unseen) * costs.mean() + (unseen and unseen * of_failure))


def has_weaker_target(ours: Certificate | None, theirs: Certificate | None) -> bool:
    """Targets are compared, not bounds: the next challenger will face the winner's target."""
    if ours is None or theirs is None:
        return theirs is not None
    return ours.max_failure_rate > theirs.max_failure_rate or ours.confidence < theirs.confidence


def compare(
    ours: Performance, theirs: Performance, rival: str, simulated: bool, maximises: bool = False
) -> Comparison:
    """Every instance counts. A failure costs as much as the costliest decision of either."""
    comparison = _by_failures(ours, theirs, rival, simulated)
    comparison = comparison or _by_cost(ours, theirs, rival, simulated, Sense(maximises))
    if simulated:
        return comparison
    return Comparison(comparison.promoted, f"{comparison.reason} (compared without the simulator)")


def _by_failures(
    ours: Performance, theirs: Performance, rival: str, simulated: bool
) -> Comparison | None:
    if (ours.failed | theirs.failed).all():
        kind = "confirmed decision" if simulated else "decision"
        return Comparison(False, f"no instance has a {kind} from it and {rival}")
    got, held = ours.certificate, theirs.certificate
    alone = int((ours.failed & ~theirs.failed).sum()), int((theirs.failed & ~ours.failed).sum())
    if _more_often(*alone, share=0.5) or (got and ours.refutes(got.max_failure_rate)):
        return Comparison(
            False,
            f"it fails on {ours.failed.sum():,} of {ours.instances}, "
            f"against {theirs.failed.sum():,} for {rival}",
        )
    if not simulated and got and held:
        share = got.instances / (got.instances + held.instances)
        if _more_often(got.failures, held.failures, share):
            return Comparison(
                False,
                f"its certificate has {got.failures:,} failures in {got.instances:,}, "
                f"against {held.failures:,} in {held.instances:,} for {rival}",
            )
    return None


def _more_often(ours: int, theirs: int, share: float) -> bool:
    """A one-sided binomial test. Between equals, each failure is ours with the chance ``share``.

    >>> _more_often(4, 0, 0.5), _more_often(5, 0, 0.5)
    (False, True)
    """
    return ours > 0 and bool(bdtr(theirs, ours + theirs, 1 - share) < _CHANCE)


def _by_cost(
    ours: Performance, theirs: Performance, rival: str, simulated: bool, sense: Sense
) -> Comparison:
    highest = float(np.nanmax([ours.costs, theirs.costs]))
    cost, held = (performance.mean_cost(highest, simulated) for performance in (ours, theirs))
    reason = (
        f"its mean {'' if simulated else 'predicted '}{sense.noun} is {sense.sign * cost:,.7g} "
        f"against {sense.sign * held:,.7g} for {rival}, on the same {ours.instances}"
    )
    if ours.failed.any() or theirs.failed.any():
        reason += (
            f", with their {ours.failed.sum():,} and {theirs.failed.sum():,} failures "
            f"counted at {sense.sign * highest:,.7g}"
        )
    if cost == held == np.inf:  # the means tell nothing, so fewer such instances win
        own, other = (int((~(one.costs < np.inf)).sum()) for one in (ours, theirs))
        reason += f", and {own:,} against {other:,} of those failed or were infinitely bad"
        return Comparison(own <= other, reason)
    return Comparison(cost <= held or cost <= held + _ROUNDING * abs(held), reason)
