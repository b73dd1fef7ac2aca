"""Progress on standard error: bars on a terminal, and plain lines in a log."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from orchestrator.cli.terminal import chatter_to_stderr, console, duration, printable, warn
from orchestrator.runtime.progress import SIMULATIONS, Progress

_QUIET_S = 10.0  # between two lines on the same stage
_SETTLING_S = 2.0  # before a pace says anything


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """Within the block, standard output also goes to standard error."""
    out = console(stderr=True)
    with chatter_to_stderr(), _logged_warnings(out):
        if out.is_interactive and out.file.isatty():  # FORCE_COLOR alone makes no terminal
            progress = Bars(out)
            with progress.display:
                yield progress
        else:
            yield Lines(out)


@contextmanager
def _logged_warnings(out: Console) -> Iterator[None]:
    """What is logged as a warning looks like the loop's own, and shows once."""
    seen: set[str] = set()

    class Shown(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (message := record.getMessage()) not in seen:
                seen.add(message)
                warn(message, out)

    loggers = [logging.getLogger(name) for name in ("orchestrator", "orchestrator_tasks")]
    handler = Shown(logging.WARNING)
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)


class _Pace:
    """Puts counts in words, with the time left at their pace so far."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[float, int]] = {}

    def count(self, what: str, done: int, total: int | None) -> str:
        if total is None:
            return printable(f"{what} {done:,}")
        now, text = time.monotonic(), printable(f"{what} {done:,}/{total:,}")
        since, before = self._first.setdefault(what, (now, done))
        if done >= total or done < before:
            del self._first[what]
        elif done > before and now - since >= _SETTLING_S:
            text += f", about {duration((total - done) * (now - since) / (done - before))} left"
        return text


class Lines:
    """A line when a stage begins and ends, and one now and then in between."""

    def __init__(self, out: Console, quiet_s: float = _QUIET_S) -> None:
        self._out, self._quiet_s = out, quiet_s
        self._stage, self._pace = "", _Pace()
        self._overall = ""
        self._begun: dict[str, float] = {}
        self._last_line = time.monotonic()

    def begin(self, stage: str) -> None:
        self._stage, self._begun[stage] = stage, time.monotonic()
        self._line(stage, "started")

    def advance(self, what: str, done: int, total: int | None) -> None:
        text = self._pace.count(what, done, total)
        if what == SIMULATIONS:
            self._overall, text = text, ""
        if time.monotonic() - self._last_line >= self._quiet_s:
            self._line(self._stage, "; ".join(filter(None, [text, self._overall])))

    def relay(self, stage: str, text: str) -> None:
        self._line(stage, text)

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
        self._out, self._unicode = out, out.encoding.startswith("utf")
        self._spinner = Spinner("dots" if self._unicode else "line", style="green")
        self._begun: dict[str, float] = {}
        self._counts: dict[str, tuple[int, int | None, str]] = {}
        self._relayed: dict[str, str] = {}
        self._pace = _Pace()
        self._show("starting")
        self.display = Live(
            console=out, transient=True, refresh_per_second=4, get_renderable=self._draw
        )

    def begin(self, stage: str) -> None:
        self._begun[stage] = time.monotonic()
        self._show(stage)

    def advance(self, what: str, done: int, total: int | None) -> None:
        # Replaced whole, since another thread draws. A finished count gives way to the next.
        text = self._pace.count(what, done, total)
        running = {name: count for name, count in self._counts.items() if count[0] != count[1]}
        if done == total and running.keys() - {what}:
            running.pop(what, None)
        else:
            running[what] = (done, total, text)
        self._counts = running

    def relay(self, stage: str, text: str) -> None:
        self._relayed = self._relayed | {stage: printable(text)}

    def end(self, stage: str, note: str) -> None:
        took = duration(time.monotonic() - self._begun.pop(stage, time.monotonic()))
        self._relayed = {name: text for name, text in self._relayed.items() if name != stage}
        self._show(next(reversed(self._begun), ""))
        tick = ("✓" if self._unicode else "+", "green")
        line = Text.assemble(tick, " ", _name(stage), " ", (f"{took:>11}", "dim"))
        self._out.print(line.append(printable(f"  {note}")), soft_wrap=True)

    def warn(self, message: str) -> None:
        warn(message, self._out)

    def _show(self, stage: str) -> None:
        self._stage, self._since = stage, self._begun.get(stage, time.monotonic())
        self._counts = {name: c for name, c in self._counts.items() if name == SIMULATIONS}

    def _draw(self) -> Group:
        took = Text(f"{duration(time.monotonic() - self._since):>11} ", "dim")
        start: list[RenderableType] = [self._spinner, _name(self._stage), took]
        grid = Table.grid(padding=(0, 1))
        counts = self._counts
        if not counts:
            grid.add_row(*start)
        for done, total, text in counts.values():
            grid.add_row(*start, ProgressBar(total, done, 20), Text(text))
            start = ["", "", ""]
        others = [
            Text.assemble("  ", _name(name), " ", text) for name, text in self._relayed.items()
        ]
        return Group(grid, *others)


def _name(stage: str) -> Text:
    return Text(f"{printable(stage):<10}", "bold")
