"""How many simulations a study will take, before it starts."""

from typing import Any

from orchestrator.data.scenarios import periods_of, scenarios_of
from orchestrator.settings.sections import Study
from orchestrator.task import Draws, Learns, Reports, Schedules

_LABELS_FOR_A_CUT = 20  # for each input


def bill(study: Study, task: Any) -> str:
    """In a sentence or two. Points that are in the cache are counted too."""
    if task.simulator is None:
        return "It has no simulator."
    certify, varies = study.certify, isinstance(task, Draws) and bool(task.instance_columns)  # type: ignore[attr-defined]
    checks = certify.instances if varies else 0
    checks *= periods_of(task) * len(scenarios_of(task))
    drawn = certify.instances if isinstance(task, Schedules) else 0
    schedules = f" It certifies on {drawn:,} further schedules." if drawn else ""
    if budget := study.budget.simulations:
        text = f"It takes at most {budget + (checks or 1):,} simulations: {budget:,} to learn, and "
        text += f"{checks:,} to certify." if checks else "1 to check the decision."
    elif isinstance(task, Learns):
        learning = study.data.samples + (_refining(study, task) if isinstance(task, Draws) else 0)
        text = f"It takes about {learning + checks:,} simulations: {learning:,} to learn"
        text += f", and {checks:,} to certify." if checks else "."
        if isinstance(task, Reports) and study.task.kind != "custom":
            text += " The task's own experiments come on top."
    else:
        text = "Its methods simulate as they search, so their number is not known ahead."
    if checks and certify.attempts > 1:
        text += f" After a miss it may certify again, in up to {certify.attempts} attempts."
    if (
        checks
        and study.promote.enabled
        and (not budget or "instances" in study.promote.model_fields_set)
    ):
        text += f" Facing a champion takes {2 * study.promote.instances:,} more."
    return text + schedules


def _refining(study: Study, task: Any) -> int:
    refine, margin = study.refine, study.margin
    each = refine.instances * (2 if refine.cuts else 1)
    each += min(refine.max_added, refine.instances) * refine.neighbours
    each += refine.cuts * _LABELS_FOR_A_CUT * len(task.simulator.inputs)
    if getattr(task, "proves_rules", False):  # it simulates nothing but decisions
        each = refine.instances
    return refine.rounds * each + (margin.trials * margin.instances if margin.value is None else 0)
