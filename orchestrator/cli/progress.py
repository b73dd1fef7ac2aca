"""Progress on standard error: bars on a terminal, and plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from orchestrator.cli.terminal import chatter_to_stderr, console, duration, printable, warn
from orchestrator.progress import Progress

_QUIET_S = 10.0  # between two lines on the same stage


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """Within the block, standard output also goes to standard error."""
    out = console(stderr=True)
    with chatter_to_stderr():
        if out.is_interactive:
            progress = Bars(out)
            with progress.display:
                yield progress
        else:
            yield Lines(out)


def _count(what: str, done: int, total: int | None) -> str:
    return printable(f"{done:,} {what}" if total is None else f"{done:,}/{total:,} {what}")


class Lines:
    """A line when a stage begins and ends, and one now and then in between."""

    def __init__(self, out: Console, quiet_s: float = _QUIET_S) -> None:
        self._out, self._quiet_s = out, quiet_s
        self._stage = ""
        self._begun: dict[str, float] = {}
        self._last_line = time.monotonic()

    def begin(self, stage: str) -> None:
        self._stage, self._begun[stage] = stage, time.monotonic()
        self._line(stage, "started")

    def advance(self, what: str, done: int, total: int | None) -> None:
        if time.monotonic() - self._last_line >= self._quiet_s:
            self._line(self._stage, _count(what, done, total))

    def end(self, stage: str, note: str) -> None:
        took = duration(time.monotonic() - self._begun.pop(stage, self._last_line))
        self._line(stage, f"done in {took}" + (f", {note}" if note else ""))

    def warn(self, message: str) -> None:
        warn(message, self._out)

    def _line(self, stage: str, text: str) -> None:
        self._last_line = time.monotonic()
        self._out.print(printable(f"{stage}: {text}"), soft_wrap=True)


class Bars:
    """A bar for each thing that the current stage counts; a finished stage leaves one line."""

    def __init__(self, out: Console) -> None:
        self._out = out
        self.display = bars.Progress(
            bars.SpinnerColumn(finished_text=" "),
            bars.TextColumn("{task.description:<10}", style="bold", markup=False),
            bars.BarColumn(bar_width=24),
            bars.TextColumn("{task.fields[count]}", markup=False),
            bars.TimeElapsedColumn(),
            console=out,
            transient=True,
            refresh_per_second=4,
        )
        self._begun: dict[str, float] = {}
        self._rows: dict[str, bars.TaskID] = {}
        self._restart("starting")

    def begin(self, stage: str) -> None:
        self._begun[stage] = time.monotonic()
        self._restart(stage)

    def advance(self, what: str, done: int, total: int | None) -> None:
        count = _count(what, done, total)
        if what not in self._rows:
            self._rows[what] = self.display.add_task("", count=count) if self._rows else self._top
        elif done == total and self._rows[what] != self._top:
            self.display.remove_task(self._rows.pop(what))  # an inner count, which comes and goes
            return
        self.display.update(self._rows[what], completed=done, total=total, count=count)

    def end(self, stage: str, note: str) -> None:
        took = duration(time.monotonic() - self._begun.pop(stage, time.monotonic()))
        self._restart(next(reversed(self._begun), ""))
        tick = "✓" if self._out.encoding.startswith("utf") else "+"
        name = f" {printable(stage):<10} "
        line = Text.assemble((tick, "green"), (name, "bold"), (f"{took:>11}  ", "dim"))
        self._out.print(line.append(printable(note)), soft_wrap=True)

    def warn(self, message: str) -> None:
        warn(message, self._out)

    def _restart(self, stage: str) -> None:
        for row in self.display.task_ids:
            self.display.remove_task(row)
        self._rows = {}
        self._top = self.display.add_task(printable(stage), total=None, count="")
