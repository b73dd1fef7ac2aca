"""Finds tasks through entry points, so that the loop imports none of them."""

from importlib.metadata import entry_points

from orchestrator.contract.task import Task, with_defaults
from orchestrator.errors import InputError, suggestion
from orchestrator.sections import TaskSettings

GROUP = "orchestrator.tasks"


def task_kinds() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


def task_class(kind: str) -> type[Task]:
    points = entry_points(group=GROUP)
    if kind not in points.names:
        raise InputError(f"unknown task {kind!r}. {suggestion(kind, task_kinds(), 'Installed')}")
    return with_defaults(points[kind].load())


def build_task(settings: TaskSettings) -> Task:
    return task_class(settings.kind)(settings)
