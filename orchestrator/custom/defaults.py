"""The settings that a custom study leaves out."""

from typing import Any

from orchestrator.certifying.certificate import instances_needed, instances_to_pass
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


def defaults(written: Study) -> dict[str, Any]:
    """A budget of simulations, unless the study sets up a learner itself."""
    task = written.task
    assert isinstance(task, CustomSettings)
    chosen = {"learn", "refine", "margin"} & written.model_fields_set
    chosen |= {"samples"} & written.data.model_fields_set | {"sampling"} & task.model_fields_set
    plan = CallPlan(tuple(task.inputs.values()), task.periods)
    several = plan.calls_per_trial > 1 or task.scenarios or task.unknowns
    needs_budget = several or task.cost_outputs or task.labels
    held = _held_out(task, written)
    implied = chosen and not (written.method or written.budget.simulations or needs_budget)
    if implied or written.method == "classifier":
        return _WITH_A_LEARNER | (_certifying(task, written, held) if held else {})
    measured = any(isinstance(condition.value, float) for condition in conditions(task.accept))
    inputs = len(task.simulated) + len(task.cases) - 1
    return {
        "budget": {"simulations": max(30 * inputs, 200) if measured else max(200 * inputs, 2000)},
        "solve": {"batch": max(100 // task.periods, 4)},
        **_certifying(task, written, held),
    }


def _held_out(task: CustomSettings, written: Study) -> int | None:
    """The most that a history can spare: half of it, or what the study asks for by name."""
    if not task.history:
        return None
    rows = History(
        task.history, CallPlan(tuple(task.inputs.values()), task.periods), task.held_out
    ).count
    asked = written.certify.instances * ("instances" in written.certify.model_fields_set)
    return task.held_out or max(rows // 2, min(asked, 3 * rows // 4))


def _certifying(task: CustomSettings, written: Study, held: int | None) -> dict[str, Any]:
    """As many attempts as the instances can bear, each with as few instances as will do."""
    certify, given = written.certify, written.certify.model_fields_set
    for attempts in [certify.attempts] if "attempts" in given else range(_MOST_ATTEMPTS, 0, -1):
        tried = certify.model_copy(update={"attempts": attempts})
        count = needed = instances_needed(tried)
        if "instances" in given:
            count = certify.instances
        elif task.unknowns:
            count = instances_to_pass(tried, _RATE_SHARE * certify.max_failure_rate, _CHANCE)
        # The more that is held out, the older the instances that the policy learns from.
        spare = held is None or attempts * count <= (held if task.held_out else 2 * held // 3)
        if needed <= count and spare:
            break
    found: dict[str, Any] = {"certify": {"attempts": attempts, "instances": count}}
    if held is not None:
        found["task"] = {"held_out": max(min(held, attempts * count), 1)}
    return found
