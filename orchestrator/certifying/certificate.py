"""The statistical claim about a policy's decisions."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import Self

from orchestrator.sections import CertifySettings


def failure_rate_bound(failures: int, trials: int, confidence: float) -> float:
    """One-sided Clopper-Pearson upper bound on a failure probability.

    >>> round(failure_rate_bound(4, 1000, 0.95), 4)
    0.0091
    """
    from scipy.special import betaincinv  # slow to import, and deciding never needs it

    if failures >= trials:
        return 1.0
    return float(betaincinv(failures + 1, trials - failures, confidence))


def attempt_confidence(settings: CertifySettings) -> float:
    """The confidence of each attempt, so that all together keep the stated one (Bonferroni)."""
    return 1 - (1 - settings.confidence) / settings.attempts


def instances_needed(settings: CertifySettings) -> int:
    """The fewest instances that can meet the target, which they do if none fails."""
    risk = 1 - attempt_confidence(settings)
    return math.ceil(math.log(risk) / math.log1p(-settings.max_failure_rate))


def failures_allowed(settings: CertifySettings) -> int:
    """The most failures with which an attempt meets the target; -1 if it cannot."""
    confidence, count = attempt_confidence(settings), settings.instances

    def missed(failures: int) -> bool:
        return failure_rate_bound(failures, count, confidence) > settings.max_failure_rate

    return bisect_left(range(count + 1), True, key=missed) - 1


def rate_to_aim_for(settings: CertifySettings, chance: float) -> float:
    """The failure rate at which a policy has this chance to pass one attempt."""
    count = max(settings.instances, instances_needed(settings))
    allowed = max(failures_allowed(settings), 0)
    return failure_rate_bound(allowed, count, 1 - chance)


def chance_to_certify(settings: CertifySettings, failures: int, trials: int) -> float:
    """How likely a policy is to be certified after so many failures on other instances.

    The count on the certification's instances is beta-binomial under Jeffreys' prior.
    """
    from scipy.stats import betabinom, binom  # slow to import, and workers never need it

    count = max(settings.instances, instances_needed(settings))
    allowed = binom.ppf(1 - attempt_confidence(settings), count, settings.max_failure_rate) - 1
    return float(betabinom.cdf(allowed, count, failures + 0.5, trials - failures + 0.5))


@dataclass(frozen=True)
class Certificate:
    """A bound on the share of instances, from the sampled distribution, whose decision fails."""

    instances: int
    unsolved: int
    """Instances with no decision."""
    violations: int
    """Decisions that the simulator rejected."""
    unchecked: int
    """Decisions on which the simulator crashed or timed out. They count as failures."""
    confidence: float
    failure_rate_bound: float
    max_failure_rate: float
    met: bool
    attempt: int
    infeasible: int = 0
    """Of the failures, the instances that are proved to have no acceptable decision at all."""
    feasible_failure_rate_bound: float | None = None
    """The bound among the other instances. None where there are no infeasible ones."""

    @classmethod
    def issue(
        cls,
        settings: CertifySettings,
        instances: int,
        unsolved: int,
        violations: int,
        unchecked: int = 0,
        attempt: int = 1,
        infeasible: int = 0,
    ) -> Self:
        """Bound the failure rate from one attempt's counts."""
        failures = unsolved + violations + unchecked
        confidence = attempt_confidence(settings)
        bound = failure_rate_bound(failures, instances, confidence)
        others = failure_rate_bound(failures - infeasible, instances - infeasible, confidence)
        return cls(
            instances=instances,
            unsolved=unsolved,
            violations=violations,
            unchecked=unchecked,
            confidence=settings.confidence,
            failure_rate_bound=bound,
            max_failure_rate=settings.max_failure_rate,
            met=bound <= settings.max_failure_rate,
            attempt=attempt,
            infeasible=infeasible,
            feasible_failure_rate_bound=others if infeasible else None,
        )

    @property
    def failures(self) -> int:
        return self.unsolved + self.violations + self.unchecked
