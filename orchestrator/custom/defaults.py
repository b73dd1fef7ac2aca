"""The settings that a custom study leaves out."""

import math
from typing import Any

from orchestrator.certifying.certificate import instances_needed, instances_of, instances_to_pass
from orchestrator.contract.calls import CallPlan
from orchestrator.custom.settings import CustomSettings
from orchestrator.instances.history import History
from orchestrator.sections import Study
from orchestrator.simulators.acceptance import conditions

_WITH_A_LEARNER = {
    "data": {"samples": 600},
    "learn": {"trials": 0},
    "refine": {
        **{"rounds": 5, "instances": 100, "margin": 0.001},
        **{"cuts": 3, "neighbours": 2, "sliver": 0.02},
    },
    "margin": {"trials": 8, "cost_tolerance_percent": 0.25, "retrain": False},
    "certify": {"attempts": 3},
    "solve": {"batch": 100},
}
_MOST_ATTEMPTS = 3
# A policy with unknowns is meant to fail at this share of the target, and to pass this often.
_RATE_SHARE, _CHANCE = 0.5, 0.8
_NOISE_SHARE = 1 / 3  # likewise under noise, which nobody has budgeted for: half the instances


def defaults(written: Study) -> dict[str, Any]:
    """A budget of simulations, unless the study sets up a learner itself."""
    task = written.task
    assert isinstance(task, CustomSettings)
    chosen = {"learn", "refine", "margin"} & written.model_fields_set
    chosen |= {"samples"} & written.data.model_fields_set | {"sampling"} & task.model_fields_set
    plan = CallPlan(tuple(task.inputs.values()), task.periods)
    several = plan.calls_per_trial > 1 or task.scenarios or task.unknowns
    needs_budget = several or task.cost_outputs or task.labels
    implied = chosen and not (written.method or written.budget.simulations or needs_budget)
    if implied or written.method == "classifier":
        return _WITH_A_LEARNER | (_certifying(task, written) if task.history else {})
    measured = any(isinstance(condition.value, float) for condition in conditions(task.accept))
    inputs = len(task.simulated) + len(task.cases) - 1
    return {
        "budget": {"simulations": max(30 * inputs, 200) if measured else max(200 * inputs, 2000)},
        "solve": {"batch": max(100 // task.periods, 4)},
        **_certifying(task, written),
    }


def _certifying(task: CustomSettings, written: Study) -> dict[str, Any]:
    """As many attempts as the instances can bear, each with as few instances as will do."""
    certify, given = written.certify, written.certify.model_fields_set
    usual, most = _held_out(task, written)
    for attempts in [certify.attempts] if "attempts" in given else range(_MOST_ATTEMPTS, 0, -1):
        tried = certify.model_copy(update={"attempts": attempts})
        count = needed = instances_needed(tried)
        if "instances" in given:
            count = certify.instances
        elif task.unknowns:
            count = instances_to_pass(tried, _RATE_SHARE * certify.max_failure_rate, _CHANCE)
            count = int(min(count, max(most, needed)))
        tried = tried.model_copy(update={"instances": count})
        total = sum(instances_of(tried, attempt) for attempt in range(1, attempts + 1))
        if needed <= count and total <= usual:
            break
    found: dict[str, Any] = {"certify": {"attempts": attempts, "instances": count}}
    if not ("instances" in given or task.history or task.unknowns):
        noisy = instances_to_pass(tried, _NOISE_SHARE * certify.max_failure_rate, _CHANCE)
        found["certify"]["instances_if_noisy"] = noisy
    if task.history:
        found["task"] = {"held_out": max(usual, min(most, total), 1)}
    return found


def _held_out(task: CustomSettings, written: Study) -> tuple[float, float]:
    """The instances that are there for the certification, and the most that could be spared: half
    of a history, or three quarters where the study asks for so many."""
    if not task.history:
        return math.inf, math.inf
    if task.held_out:
        return task.held_out, task.held_out
    history = History(task.history, CallPlan(tuple(task.inputs.values()), task.periods), None)
    asked = written.certify.instances * ("instances" in written.certify.model_fields_set)
    return history.usually_held, max(history.count // 2, min(asked, 3 * history.count // 4))
