"""Which method a study runs, and why."""

from dataclasses import dataclass

from orchestrator.contract.task import Task, capabilities
from orchestrator.errors import InputError
from orchestrator.methods import own_search
from orchestrator.methods.classifier import method as classifier
from orchestrator.methods.emulator import method as emulator
from orchestrator.methods.interface import Method
from orchestrator.methods.tangents import method as tangents
from orchestrator.sections import Study

METHODS: dict[str, Method] = {"emulator": emulator, "tangents": tangents, "classifier": classifier}


@dataclass(frozen=True)
class Choice:
    method: Method
    name: str
    reason: str


def choose(study: Study, task: Task) -> Choice:
    """The task's defaults have filled in the budget, where the study's settings call for one."""
    can = capabilities(task)
    if study.method:
        name, reason = study.method, "the study names it"
    elif study.budget.simulations and can.differentiates:
        name, reason = "tangents", "the study has a budget, and the simulator gives derivatives"
    elif study.budget.simulations:
        name, reason = "emulator", "the study has a budget of simulations"
    elif can.learns and can.measures:
        name = "classifier"
        reason = (
            "the study has a learner's settings, such as learn, refine or margin, and no budget"
        )
    elif can.learns:
        name, reason = "classifier", "the task learns from labelled samples"
    else:
        return Choice(own_search, task.strategy_name or "search", "it is the task's own strategy")
    if name == "classifier" and task.strategy_name:
        return Choice(classifier, task.strategy_name, "it is the task's own strategy")
    if name != "classifier" and not study.budget.simulations:
        raise InputError(f"{study.name}: method: {name} needs budget.simulations")
    return Choice(METHODS[name], name, reason)
