"""Choosing and starting the engine that the settings name."""

from collections.abc import Iterator
from contextlib import contextmanager

from orchestrator.runtime.engine import Engine, InlineEngine
from orchestrator.runtime.ray_engine import RayEngine
from orchestrator.sections import EngineSettings


@contextmanager
def open_engine(settings: EngineSettings, *, early: bool = False) -> Iterator[Engine]:
    """Ray starts when the first piece of work needs it, or if ``early`` now, in the background."""
    from threadpoolctl import threadpool_limits

    # Workers have one thread, and the order of a sum can change its last bit.
    with threadpool_limits(limits=1):
        if settings.kind == "inline":
            yield InlineEngine()
            return
        engine = RayEngine(settings)
        try:
            if early:
                engine.prepare()
            yield engine
        finally:
            engine.close()
