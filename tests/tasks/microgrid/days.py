"""Days built from the bundled studies' settings."""

from orchestrator_tasks.microgrid.task import Microgrid

from orchestrator.settings.loading import load_study


def day_of(case="complete", **changes):
    overrides = {f"task.{key.replace('__', '.')}": value for key, value in changes.items()}
    return Microgrid(load_study(f"microgrid-{case}", overrides).task).day
