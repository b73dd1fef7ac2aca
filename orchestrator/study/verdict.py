"""The outcome of a study in a few sentences, which claim what was shown and no more."""

from orchestrator.certifying.certificate import Certificate, instances_needed
from orchestrator.contract.calls import CallPlan
from orchestrator.contract.findings import Findings
from orchestrator.contract.problem import decided
from orchestrator.lab.lab import StudyLab
from orchestrator.publishing.policy import Policy
from orchestrator.report.numbers import bound_percent, percent, shown
from orchestrator.study.certification import Certified
from orchestrator.study.records import note_held_out
from orchestrator.study.trials import Trials

_MOSTLY_DISTINCT = 0.9  # with a smaller share of distinct instances, the verdict gives their number


def verdict(
    lab: StudyLab,
    policy: Policy,
    certified: Certified | None,
    gap: float | None,
    findings: Findings,
) -> str:
    """It begins with "Certified" only if nothing speaks against the policy."""
    plan = lab.task.call_plan
    if certified is None:
        said = [findings.verdict or "No certificate: no decisions were checked on fresh instances."]
        if plan.envelopes and not lab.task.instance_columns:
            said.append(_search(lab.simulations["compare"], 1))
        return " ".join(said)
    certificate, rows = certified.certificate, certified.checked.rows
    said = [f"{'Not certified' if policy.objection else 'Certified'}: {claim(certificate, plan)}"]
    if policy.objection and certificate.met:
        said = [
            f"Not certified: this policy {policy.objection}.",
            f"Here {claim(certificate, plan)}",
        ]
    if lab.task.held_out:
        said += _period(lab, certified)
    if certified.distinct < _MOSTLY_DISTINCT * certificate.instances:
        said.append(
            f"The distribution repeats itself: {shown(certified.distinct)} of these instances "
            "are distinct, and each time that one came it was simulated anew."
        )
    if plan.envelopes and (made := int(decided(rows).sum())):
        said.append(_search(len(certified.checked.labels), made // plan.periods))
    if certificate.infeasible:
        said.append(_infeasible(certified))
    if certified.unconstrained:
        said.append(
            "The simulator accepted all training points, so there is no learned constraint."
        )
    if gap is not None:
        side = "below" if gap < 0 and percent(gap) != percent(0) else "above"
        said.append(f"The mean cost is {percent(abs(gap))} {side} the reference optimum.")
    return " ".join(filter(None, [*said, findings.verdict]))


def claim(certificate: Certificate, plan: CallPlan) -> str:
    """The counts, and the bound that follows from them."""
    trials = "held-out instances" if certificate.held_out else "fresh instances"
    if plan.unknowns and any(item.role == "instance" for item in plan.inputs):
        trials += ", each with an outcome of the unknowns,"
    elif plan.unknowns:
        trials = trials.replace("instances", "outcomes of the unknowns")
    rate = "the failure rate in their period" if certificate.held_out else "the failure rate"
    return (
        f"{shown(certificate.failures)} of {shown(certificate.instances)} {trials} failed, so "
        f"{rate} is at most {bound_percent(certificate.failure_rate_bound)} at "
        f"{percent(100 * certificate.confidence, 6)} confidence "
        f"(target: {percent(100 * certificate.max_failure_rate, 6)})."
    )


def _period(lab: StudyLab, certified: Certified) -> list[str]:
    """Which question the certificate of a history answers."""
    held, certificate = lab.task.held_out, certified.certificate
    assert held is not None
    said = [
        f"They were drawn at random from the latest {shown(held.count)} of the history "
        f"({held.span}), which learning did not use. The bound holds for that period however "
        "alike neighbours are, and for a later one only as far as it is like that."
    ]
    if certificate.met and certified.by_day:
        days, bound = certified.by_day
        said.append(
            f"If later days are independent and like these, one instance from each of "
            f"{shown(days)} days bounds their rate at {bound_percent(bound)}."
        )
    key, rows = Trials.of(lab, "certify").key, certified.checked.rows
    if runs := note_held_out(lab.home, lab.study.name, key, held, rows):
        said.append(
            f"{shown(runs)} earlier run{'s' * (runs > 1)} with other settings or data had a "
            "verdict from some of this period, so it says less about later ones."
        )
    return [*said, held.shortage(instances_needed(lab.study.certify)), *held.notes]


def _search(calls: int, decisions: int) -> str:
    each = f" for {shown(decisions)} decisions, or {calls / decisions:.3g} each" * (decisions > 1)
    return (
        f"Each check of the envelopes was a search for their worst use, and no proof: it took "
        f"{shown(calls)} calls{each}. A use that was not tried may still fail."
    )


def _infeasible(certified: Certified) -> str:
    """The instances that no policy could decide, and how this one fared on the others."""
    certificate, rows = certified.certificate, certified.checked.rows
    count, bound = certificate.infeasible, certificate.feasible_failure_rate_bound
    text = f"There is provably no acceptable decision for {shown(count)} of them"
    if rash := int((decided(rows) & rows["reference_cost"].isna() & ~rows["verified"]).sum()):
        text += f" (the policy offered one for {shown(rash)})"
    if bound is not None and (others := certificate.instances - count):
        text += (
            f". Of the other {shown(others)}, {shown(certificate.failures - count)} failed, so "
            f"where a decision exists the failure rate is at most {bound_percent(bound)}, which "
            f"{'meets' if bound <= certificate.max_failure_rate else 'misses'} the target"
        )
        if bound > certificate.max_failure_rate and certificate.failures == count:
            text += " only because they are few"
    return f"{text}. {certified.blame}".strip()
