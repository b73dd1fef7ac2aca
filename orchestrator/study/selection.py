"""The winner of several policies: ranked on common instances, and then certified afresh.

Among k certificates the chance that one is wrong is up to k times as large, and the cheapest policy
is the likeliest to have been lucky. Trials that played no part in the choice have no such bias.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.certifying.certificate import Certificate, instances_needed
from orchestrator.contract.task import Task, capabilities
from orchestrator.lab.bench import Bench
from orchestrator.publishing.policy import Policy
from orchestrator.publishing.standing import policy_digest
from orchestrator.report.numbers import shown
from orchestrator.sections import CertifySettings, Study
from orchestrator.study.certification import can_attempt, judge
from orchestrator.study.promotion import performance
from orchestrator.study.trials import Trials
from orchestrator.study.verdict import claim

_FINALISTS = 3  # that are tried in turn, and share the confidence as attempts do
_PRICED = 100  # common instances of a study on a budget, where only the simulator knows the cost


@dataclass(frozen=True)
class Selection:
    costs: Mapping[int, float]
    """Each member's mean over the common instances, with a failure at the highest cost of any."""
    winner: int | None
    certificate: Certificate | None
    """The winner's, from after the choice."""
    verdict: str


def obstacle(studies: list[Study], task: Task) -> str:
    """Why these members cannot be ranked, if they cannot."""
    if any(study.task != studies[0].task for study in studies):
        return "their tasks differ, so their costs do not compare"
    if not (capabilities(task).draws and task.simulator):
        return "this task has no common instances to compare their costs on"
    return ""


def select(bench: Bench, members: Mapping[int, tuple[Study, Policy]]) -> Selection:
    """The members share the bench's task, and each has a certificate, met or not."""
    study, task = bench.study, bench.task
    digests = [policy.folder and policy_digest(policy.folder) for _, policy in members.values()]
    trials = Trials.of(bench, "compare", str(digests))
    count, simulated = study.promote.instances, study.simulates_promotion
    if task.call_plan.cost_outputs and not simulated:
        count, simulated = min(count, _PRICED), True
    instances = trials.instances(count).reset_index(drop=True)
    found = {
        number: performance(trials, policy, instances, simulated, str(number))
        for number, (_, policy) in members.items()
    }
    every = np.concatenate([one.costs for one in found.values()])
    highest = float(np.fmax.reduce(every))
    costs = {number: one.mean_cost(highest, simulated) for number, one in found.items()}
    ranked = sorted((n for n in members if not members[n][1].objection), key=costs.__getitem__)
    if not ranked:
        return Selection(costs, None, None, "")
    basis = f"on {shown(len(every) // len(found))} common instances, with failures counted"

    trials, missed = Trials.of(bench, "confirm", str(digests)), list[str]()
    attempts = min(len(ranked), _FINALISTS)
    if not can_attempt(task, _confirming(members[ranked[0]][0], attempts), 1):
        attempts = 1
    for attempt, number in enumerate(ranked[:attempts], start=1):
        settings, policy = _confirming(members[number][0], attempts), members[number][1]
        if not can_attempt(task, settings, attempt):
            break
        decider = policy.constraint, policy.margin, policy.solve
        certificate = judge(trials, *decider, settings, attempt, stops_early=True).certificate
        if certificate.met:
            text = f"The cheapest certified one is member {number}, {basis}."
            if missed:
                text += f" Cheaper, but not certified a second time: {', '.join(missed)}."
            text += f" After it was chosen, {claim(certificate, task.call_plan)}"
            return Selection(costs, number, certificate, text)
        missed.append(f"member {number}")
    text = f"There is no winner. Cheapest {basis}, but not certified again after that choice: "
    return Selection(costs, None, None, f"{text}{', '.join(missed)}.")


def _confirming(study: Study, attempts: int) -> CertifySettings:
    settings = study.certify.model_copy(update={"attempts": attempts})
    count = max(settings.instances, instances_needed(settings))
    return settings.model_copy(update={"instances": count})
