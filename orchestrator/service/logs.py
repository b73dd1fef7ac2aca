"""Reading a run's progress from its log, among whatever its simulator prints."""

from collections.abc import Iterable, Iterator
from pathlib import Path

STARTED = "started"

_DONE = "done"
_LONGEST_STAGE = 40  # characters


class Stages:
    """The stages that a log has begun and not ended, with the latest word on each."""

    def __init__(self) -> None:
        self.open: dict[str, str] = {}

    def read(self, lines: Iterable[str]) -> Iterator[tuple[str, str]]:
        """Yields the stage and the text of each line that tells of one."""
        for line in lines:
            stage, _, text = line.strip().partition(": ")
            if text == STARTED and len(stage) <= _LONGEST_STAGE:
                self.open[stage] = ""
            elif stage not in self.open:
                continue
            elif text.startswith(_DONE):
                del self.open[stage]
            else:
                self.open[stage] = text
            yield stage, text


class Follower:
    """Of a log that another process is writing."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset, self._stages = path, 0, Stages()

    def news(self) -> list[str]:
        with self._path.open("rb") as log:
            log.seek(self._offset)
            whole, end, _ = log.read().rpartition(b"\n")
        self._offset += len(whole + end)
        lines = whole.decode(errors="replace").split("\n")
        return [f"{stage}: {text}" for stage, text in self._stages.read(lines)]
