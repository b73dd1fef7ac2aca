"""The JSON schema of study files, for editors."""

from typing import Any

from pydantic.json_schema import models_json_schema

from orchestrator.sections import Settings, Study
from orchestrator.settings.registry import task_class, task_kinds

__all__ = ["study_schema"]


def study_schema() -> dict[str, Any]:
    """The schema of a study of any installed task. ``task.kind`` selects the task's own keys."""
    settings = {kind: task_class(kind).Settings for kind in task_kinds()}
    models: dict[type[Settings], None] = dict.fromkeys([Study, *settings.values()])
    references, shared = models_json_schema([(model, "validation") for model in models])
    definitions = shared["$defs"]
    study = definitions.pop(references[Study, "validation"]["$ref"].rpartition("/")[2])
    # With if and then, unlike oneOf, an editor reports only the errors of the chosen task.
    study["properties"]["task"] = {
        "description": "The problem: its simulator, model and instances.",
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(settings)}},
        "allOf": [
            {
                "if": {"required": ["kind"], "properties": {"kind": {"const": kind}}},
                "then": references[model, "validation"],
            }
            for kind, model in settings.items()
        ],
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **study,
        "$defs": definitions,
    }
