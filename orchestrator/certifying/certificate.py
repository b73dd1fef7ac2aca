"""The statistical claim about a policy's decisions."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import Self

from orchestrator.sections import CertifySettings

# Of the chance that a certificate is wrong. Most studies pass their first attempt, and with this
# share it takes 321 instances at 1 %, where all of it would take 299 and a third 408.
_FIRST_SHARE = 0.8


def failure_rate_bound(failures: float, trials: int, confidence: float) -> float:
    """One-sided Clopper-Pearson upper bound on a failure probability.

    >>> round(failure_rate_bound(4, 1000, 0.95), 4)
    0.0091
    """
    from scipy.special import betaincinv  # slow to import, and deciding never needs it

    if failures >= trials:
        return 1.0
    return float(betaincinv(failures + 1, trials - failures, confidence))


def attempt_confidence(settings: CertifySettings, attempt: int = 1) -> float:
    """The confidence of one attempt, so that all together keep the stated one (Bonferroni).

    >>> [round(attempt_confidence(CertifySettings(attempts=3), k), 3) for k in (1, 2, 3)]
    [0.96, 0.995, 0.995]
    """
    if settings.attempts == 1:
        return settings.confidence
    share = _FIRST_SHARE if attempt == 1 else (1 - _FIRST_SHARE) / (settings.attempts - 1)
    return 1 - share * (1 - settings.confidence)


def instances_needed(settings: CertifySettings, attempt: int = 1) -> int:
    """The fewest instances that can meet the target, which they do if none fails."""
    risk = 1 - attempt_confidence(settings, attempt)
    return math.ceil(math.log(risk) / math.log1p(-settings.max_failure_rate))


def instances_of(settings: CertifySettings, attempt: int) -> int:
    """A later attempt is held to a higher confidence, and so may take more than the first."""
    if attempt == 1:
        return settings.instances
    return max(settings.instances, instances_needed(settings, attempt))


def failures_allowed(settings: CertifySettings, attempt: int = 1, count: int | None = None) -> int:
    """The most failures among ``count`` instances that meet the target; -1 if none does."""
    confidence = attempt_confidence(settings, attempt)
    trials = instances_of(settings, attempt) if count is None else count

    def missed(failures: int) -> bool:
        return failure_rate_bound(failures, trials, confidence) > settings.max_failure_rate

    return bisect_left(range(trials + 1), True, key=missed) - 1


def instances_to_pass(settings: CertifySettings, rate: float, chance: float) -> int:
    """The fewest with which a policy that fails at ``rate``, which is below the target, has this
    chance to pass the first attempt."""
    from scipy.special import bdtr, bdtrin

    risk, allowed = 1 - attempt_confidence(settings), 0
    while True:
        count = math.ceil(bdtrin(allowed, risk, settings.max_failure_rate))
        if bdtr(allowed, count, rate) >= chance:
            return count
        allowed += 1


def rate_to_aim_for(settings: CertifySettings, chance: float) -> float:
    """The failure rate at which a policy has this chance to pass the first attempt."""
    count = max(settings.instances, instances_needed(settings))
    return failure_rate_bound(failures_allowed(settings, 1, count), count, 1 - chance)


def chance_to_certify(settings: CertifySettings, failures: int, trials: int) -> float:
    """How likely a policy is to pass the first attempt after so many failures on other instances.

    The count on the certification's instances is beta-binomial under Jeffreys' prior.
    """
    from scipy.stats import betabinom  # slow to import, and workers never need it

    count = max(settings.instances, instances_needed(settings))
    allowed = failures_allowed(settings, 1, count)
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
    held_out: str | None = None
    """The period of a history from which the instances were drawn, and which the bound is for."""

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
        confidence = attempt_confidence(settings, attempt)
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
