"""Results go to standard output and all else to standard error. Text is never read as markup."""

import ctypes
import json
import os
import re
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_UNLIMITED = 10_000  # columns of a pipe, in which a row stays on one line


def printable(text: object) -> str:
    """With control characters spelt out, so that a name cannot drive the terminal."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def console(stderr: bool = False) -> "Console":
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _UNLIMITED
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def say(message: str, label: str = "", style: str = "", to: "Console | None" = None) -> None:
    """A message on standard error. It is not wrapped, so that a path in it can be copied."""
    from rich.text import Text

    line = Text.assemble((f"{label}: " if label else "", style), printable(message))
    (to or console(stderr=True)).print(line, soft_wrap=True)


def warn(message: str, to: "Console | None" = None) -> None:
    say(message, "warning", "bold yellow", to)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[str] = ()
) -> None:
    """Columns in line. Nothing is cut or folded, since ids and names get copied from here."""
    from rich.cells import cell_len
    from rich.text import Text

    lines = [[" ".join(printable(cell).split()) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    out = console()
    for line in lines:
        cells = []
        for name, cell, width in zip(header, line, widths, strict=True):
            space = " " * (width - cell_len(cell))
            cells.append(space + cell if name in numeric else cell + space)
        style = "bold" if line is lines[0] else ""
        out.print(Text("  ".join(cells).rstrip(), style), soft_wrap=True)


def duration(seconds: float) -> str:
    """A time span in its two largest units.

    >>> duration(3.14), duration(125), duration(7260)
    ('3.1 s', '2 min 05 s', '2 h 01 min')
    """
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02} s"
    return f"{minutes // 60} h {minutes % 60:02} min"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@contextmanager
def chatter_to_stderr() -> Iterator[None]:
    """Keep what simulators, solvers and their child processes print out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        with suppress(OSError, TypeError):  # where there is no C library to find this way
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
