"""Ray's notices to a driver, as warnings in our words. Ray would print them with colour codes."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


def reworded(notice: str) -> str | None:
    """None for the death of a worker, which the call that it was running reports itself."""
    text = " ".join(_COLOURS.sub("", notice).split())
    if "marked dead" in text or "marked as dead" in text:
        address = re.search(r"address: (\S+)", text)
        node = f"the node at {address[1]}" if address else "a node"
        return f"{node} is lost. Its work runs again on the others."
    if "memory pressure" in text:
        return "a node ran out of memory, and Ray ended a worker there"
    return None if text.startswith("A worker died") else f"Ray: {text[:300]}"


@contextmanager
def notices_as_warnings() -> Iterator[None]:
    from ray._private import worker

    def show(data: dict[str, Any], **_: Any) -> None:
        for message in filter(None, map(reworded, data["lines"])):
            logging.getLogger("orchestrator").warning(message)

    before, worker.print_to_stdstream = worker.print_to_stdstream, show  # type: ignore[assignment]
    try:
        yield
    finally:
        worker.print_to_stdstream = before
