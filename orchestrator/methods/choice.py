"""Which method a study runs, and why."""

from dataclasses import dataclass

from orchestrator.contract.task import Task, capabilities
from orchestrator.errors import InputError
from orchestrator.methods import own_search
from orchestrator.methods.classifier import method as classifier
from orchestrator.methods.emulator import method as emulator
from orchestrator.methods.interface import Method
from orchestrator.methods.tangents import method as tangents
from orchestrator.sections import Settings, Study

METHODS: dict[str, Method] = {"emulator": emulator, "tangents": tangents, "classifier": classifier}

_OF_A_LEARNER = ("learn", "refine", "margin", "data.samples", "task.sampling", "solve.formulation")
UNUSED = {
    "emulator": _OF_A_LEARNER,
    "tangents": (*_OF_A_LEARNER, "budget.round"),
    "classifier": ("budget.round", "task.labels"),
}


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


def refuse_unused(study: Study, choice: Choice) -> None:
    """A setting is obeyed or refused, since one that is dropped may be a margin."""
    given = [
        f"{name}.{key}"
        for name, section in study
        if isinstance(section, Settings)
        for key in sorted(section.model_fields_set)
        if getattr(section, key) is not None
    ]
    unused = UNUSED.get(choice.name, ())
    if found := [key for key in given if key in unused or key.partition(".")[0] in unused]:
        other = "emulator" if choice.name == "classifier" else "classifier"
        raise InputError(
            f"{study.name}: {', '.join(found)}: the method {choice.name} would ignore this. Remove "
            f"it, or write method: {other}" + " in place of the budget" * (other == "classifier")
        )
