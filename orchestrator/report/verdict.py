"""The top of a study's report: what was certified, in plain words, and the headline figures."""

from orchestrator.certifying.certificate import Certificate
from orchestrator.report.evidence import Evidence, Summary
from orchestrator.report.numbers import bound_percent, duration, percent, shown
from orchestrator.report.page import Fact
from orchestrator.report.sense import Sense


def badge(summary: Summary) -> tuple[str, str]:
    """The verdict in a few words, and its tone."""
    if not summary.met:
        return "Target missed", "bad"
    if summary.certificate is None:
        return "Finished, with no certificate", "neutral"
    return "Certified", "good"


def statements(evidence: Evidence) -> list[str]:
    certificate = evidence.summary.certificate
    if certificate is None:
        return [
            "Nothing was certified: this study gives no bound on how often its decisions fail on "
            "new instances."
        ]
    among = "On new instances of the same kind"
    if certificate.held_out:
        among = f"Of all the instances of the held-out period ({certificate.held_out})"
    claim = (
        f"{among}, expect at most "
        f"{bound_percent(certificate.failure_rate_bound)} to end without a decision that the "
        f"simulator confirms, with {percent(100 * certificate.confidence, 6)} confidence."
    )
    if (attempts := evidence.study.certify.attempts) > 1:
        claim += (
            f" This was attempt {certificate.attempt} of at most {attempts}, which share the "
            "confidence between them."
        )
    return [
        f"{_counts(certificate)} {claim}",
        "The bound (one-sided Clopper–Pearson) holds for the sampled distribution, not for every "
        "input. To check a single decision on the simulator, use “orchestrator decide --verify”.",
    ]


def facts(summary: Summary) -> list[Fact]:
    found = []
    if certificate := summary.certificate:
        bound = f"≤ {bound_percent(certificate.failure_rate_bound)}"
        target = f"target {percent(100 * certificate.max_failure_rate, 6)}"
        found.append(Fact("Failure rate", bound, target))
    noun = Sense.of(summary.results).noun
    if certificate and (mean := summary.results.get(f"mean_{noun}")) is not None:
        found.append(Fact(f"Mean {noun}", shown(mean), "of the confirmed decisions"))
    if summary.cost_gap_percent is not None:
        found.append(Fact("Cost gap", percent(summary.cost_gap_percent), "against the reference"))
    if "margins_cost_percent" in summary.results:
        own = "unknowns" if summary.results.get("unknowns_cost_percent") else "margins"
        cost = percent(summary.results[f"{own}_cost_percent"], 2)
        found.append(Fact(f"{own.capitalize()} cost", cost, "estimated"))
    elif summary.margin is not None:
        found.append(Fact("Margin ε", shown(summary.margin), "kept by the policy"))
    if total := summary.simulations.new + summary.simulations.cached:
        note = f"{shown(summary.simulations.new)} of them new"
        if summary.simulations.certification:
            note += f", {shown(summary.simulations.certification)} to certify"
        found.append(Fact("Simulations", shown(total), note))
    if stages := stage_seconds(summary):
        found.append(Fact("Time", duration(sum(stages.values())), "over all stages"))
    return found


def stage_seconds(summary: Summary) -> dict[str, float]:
    return {stage: seconds for stage, seconds in summary.seconds.items() if stage != "total"}


def _counts(certificate: Certificate) -> str:
    text = (
        f"The policy was tried on {shown(certificate.instances)} instances that were drawn at "
        "random, and played no part in training or tuning. "
    )
    if not certificate.failures:
        return f"{text}Each got a decision, and the simulator confirmed them all."
    text += (
        f"The simulator rejected {shown(certificate.violations or 'none')} of its decisions, and "
        f"{shown(certificate.unsolved or 'none')} of the instances went without one."
    )
    if certificate.infeasible:
        text += f" {shown(certificate.infeasible)} are proved to have no acceptable decision."
    if certificate.unchecked:
        text += (
            f" The simulator crashed or timed out on {shown(certificate.unchecked)}; "
            "these count as failures too."
        )
    return text
