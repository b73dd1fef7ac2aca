"""Finds tasks through entry points, so that the loop imports none of them."""

import difflib
from importlib.metadata import entry_points
from typing import Any

from orchestrator.errors import InputError
from orchestrator.settings.sections import TaskSettings

GROUP = "orchestrator.tasks"


def task_kinds() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


def task_class(kind: str) -> Any:
    """A class with the members of ``orchestrator.task.Task``."""
    points = entry_points(group=GROUP)
    if kind not in points.names:
        close = difflib.get_close_matches(kind, points.names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"unknown task {kind!r}.{hint} Installed: {', '.join(task_kinds())}")
    return points[kind].load()


def build_task(settings: TaskSettings) -> Any:
    return task_class(settings.kind)(settings)
