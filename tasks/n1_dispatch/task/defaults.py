"""The defaults of a study's other sections, which depend on how it gets its rules."""

from typing import Any

from orchestrator.sections import Study

from ..settings import N1Settings

# The secure region is a polytope, so rules of either kind are exact and tiny margins are enough.
_TRACED: dict[str, dict[str, Any]] = {
    "data": {"samples": 20_000},
    "refine": {"rounds": 8, "instances": 1000, "margin": 1e-4, "cuts": 64, "neighbours": 5},
    "margin": {"low": 1e-5, "high": 0.03},
    "solve": {"batch": 250},
}
_PROVED: dict[str, dict[str, Any]] = {
    "task": {"rules": "proved"},
    "data": {"samples": 1000},
    "learn": {"trials": 0},
    "refine": {"rounds": 12, "instances": 3000, "margin": 1e-5, "cuts": 500},
    "margin": {"low": 1e-5, "high": 0.03, "trials": 8, "instances": 1000, "retrain": False},
    "solve": {"batch": 250},
}


def defaults(study: Study) -> dict[str, dict[str, Any]]:
    """A study that says how to learn from the yes or no gets that, unless it sets ``rules``."""
    task = study.task
    assert isinstance(task, N1Settings)
    learns = study.learn.model_fields_set & {"model", "params"} or task.timed_instances
    traces = "cuts" in study.refine.model_fields_set or not study.refine.rounds
    proved = task.rules == "proved" if "rules" in task.model_fields_set else not (learns or traces)
    if not proved:
        return _TRACED
    # A wider margin does nothing against a rule that is missing, and costs tight loads their room.
    fixed = {} if study.margin.model_fields_set else {"value": _PROVED["margin"]["low"]}
    return _PROVED | {"margin": _PROVED["margin"] | fixed}
