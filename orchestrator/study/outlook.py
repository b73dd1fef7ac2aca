"""What ``check`` says of a study before it runs: its method, and the simulations that it takes."""

import os
from collections.abc import Mapping

from orchestrator.certifying.certificate import instances_needed
from orchestrator.contract.simulator import traits
from orchestrator.contract.task import Task, capabilities
from orchestrator.methods.choice import METHODS, choose
from orchestrator.methods.emulator.budget import Budget
from orchestrator.runtime.resources import in_rays_terms, places
from orchestrator.sections import EngineSettings, Study


def outlook(study: Study, task: Task) -> list[str]:
    choice = choose(study, task)
    method = f"Method: {choice.name}, because {choice.reason}."
    if task.simulator is None:
        return [method, "It has no simulator."]
    said = [method, _simulations(study, task, choice.method.plan(study, task))]
    if choice.method is METHODS["emulator"]:
        said.append(
            _workers(study.engine, traits(task.simulator).resources, Budget.of(study, task))
        )
    said += task.outline()
    if task.held_out and study.certify.instances:
        said.append(task.held_out.shortage(instances_needed(study.certify)))
    return [line for line in said if line]


def _workers(engine: EngineSettings, needs: Mapping[str, float], budget: Budget) -> str:
    """The size of a cluster is not known before a run has joined it."""
    licences = engine.max_concurrent_simulations
    if engine.kind == "inline":
        return ""
    if engine.address:
        if licences:
            return budget.shortage(licences)
        return f"While it learns, its budget.simulations keep about {budget.fills:,} workers busy."
    offers = {"cores": engine.workers or os.cpu_count() or 1, **engine.resources}
    known = {name: amount for name, amount in {"cores": 1, **needs}.items() if name in offers}
    at_once = places(known, [in_rays_terms(offers)])
    return budget.shortage(min(at_once, licences or at_once))


def _simulations(study: Study, task: Task, learning: int | None) -> str:
    """Points that are in the cache are counted too."""
    certify, can, budget = study.certify, capabilities(task), study.budget.simulations
    checks = 0
    if can.draws and (task.instance_columns or task.call_plan.unknowns):
        count = min(certify.instances, task.held_out.count) if task.held_out else certify.instances
        checks = count * task.call_plan.calls_per_trial
    if learning is None:
        text = "Its methods simulate as they search, so their number is not known ahead."
    elif budget:
        text = f"It takes at most {budget + (checks or 1):,} simulations: {budget:,} to learn, and "
        text += f"{checks:,} to certify." if checks else "1 to check the decision."
    else:
        text = f"It takes about {learning + checks:,} simulations: {learning:,} to learn"
        text += f", and {checks:,} to certify." if checks else "."
        if can.reports and study.task.kind != "custom":
            text += " The task's own experiments come on top."
    if checks and budget and certify.instances_if_noisy:
        noisy = certify.instances_if_noisy
        text += f" If the simulator proves noisy, it certifies on {noisy:,} instances."
    if checks and certify.attempts > 1:
        text += f" After a miss it may certify again, in up to {certify.attempts} attempts."
    if checks and study.promote.enabled and study.simulates_promotion:
        text += f" Facing a champion takes {2 * study.promote.instances:,} more."
    if can.schedules and certify.instances:
        text += f" It certifies on {certify.instances:,} further schedules."
    return text
