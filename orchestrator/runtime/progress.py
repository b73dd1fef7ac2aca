"""How the loop tells a front end what it is doing."""

import logging
from typing import Protocol

SIMULATIONS = "simulations"  # the one count that runs on through all stages


class Progress(Protocol):
    def begin(self, stage: str) -> None: ...

    def advance(self, what: str, done: int, total: int | None) -> None:
        """``done`` of ``total`` things, such as "labels" or "trials", in the current stage."""

    def relay(self, stage: str, text: str) -> None:
        """The latest word from another process, such as a sweep's member, which is a stage here."""

    def end(self, stage: str, note: str) -> None:
        """The stage is over; the note is one line on what it found."""

    def warn(self, message: str) -> None: ...


class Silent:
    """Shows nothing but warnings, which go to the ``orchestrator`` logger."""

    def begin(self, stage: str) -> None:
        pass

    def advance(self, what: str, done: int, total: int | None) -> None:
        pass

    def relay(self, stage: str, text: str) -> None:
        pass

    def end(self, stage: str, note: str) -> None:
        pass

    def warn(self, message: str) -> None:
        logging.getLogger("orchestrator").warning(message)
