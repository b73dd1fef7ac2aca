"""The settings that a custom study leaves out."""

from typing import Any

from orchestrator.certifying.certificate import instances_needed
from orchestrator.settings.sections import Study

from .acceptance import conditions
from .settings import CustomSettings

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


def defaults(written: Study) -> dict[str, Any]:
    """A budget of simulations, unless the study sets up a learner itself."""
    task = written.task
    assert isinstance(task, CustomSettings)
    chosen = {"learn", "refine", "margin"} & written.model_fields_set
    chosen |= {"samples"} & written.data.model_fields_set | {"sampling"} & task.model_fields_set
    if chosen and not (written.budget.simulations or task.cost_outputs or task.labels):
        return _WITH_A_LEARNER
    measured = any(isinstance(condition.value, float) for condition in conditions(task.accept))
    inputs, certify = len(task.simulated), written.certify
    if "attempts" not in certify.model_fields_set:  # as many as the instances can bear
        for attempts in range(_MOST_ATTEMPTS, 0, -1):
            certify = certify.model_copy(update={"attempts": attempts})
            given = "instances" in written.certify.model_fields_set
            if not given or instances_needed(certify) <= certify.instances:
                break
    return {
        "budget": {"simulations": max(30 * inputs, 200) if measured else max(200 * inputs, 2000)},
        "certify": {"attempts": certify.attempts, "instances": instances_needed(certify)},
        "solve": {"batch": 100},
    }
