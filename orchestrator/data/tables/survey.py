"""What each column of text holds. Every row is seen first, so that all chunks get one type."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.data.tables.formulas import restore
from orchestrator.data.tables.names import quoted
from orchestrator.data.tables.numbers import EITHER_WAY, gaps, matches, parse_numbers, plain_numbers
from orchestrator.errors import InputError

SHOWN = 10  # bad cells in one message


@dataclass(frozen=True)
class Cell:
    row: int
    line: int
    text: str

    def place(self, line_word: str) -> str:
        return f"row {self.row} ({line_word} {self.line})" if line_word else f"row {self.row}"


@dataclass
class Survey:
    """The evidence from one column's cells so far."""

    required: bool
    empty: bool = True
    has_gaps: bool = False
    boolean: bool = True
    whole: bool = True
    words: bool = False
    """Some cell is not a number, or is a code such as 007 that a number would spoil."""
    sure: dict[str, Cell] = field(default_factory=dict)
    """For each decimal mark, the first cell that is a number under it alone."""
    unsure: dict[str, Cell] = field(default_factory=dict)
    """For each mark, the first cell in which it could also stand between thousands."""
    bad: list[Cell] = field(default_factory=list)
    bad_count: int = 0

    def see(self, cells: pa.Array, first_row: int, lines: np.ndarray) -> None:
        def cell(at: int) -> Cell:
            return Cell(first_row + at, int(lines[at]), cells[at].as_py())

        if not self.required:
            self._see_kind(cells)
            if self.words:
                return
        as_point = plain_numbers(cells)
        if as_point is not None and "." in self.sure:
            number = np.isfinite(as_point)
        else:
            point, comma = (np.isfinite(parse_numbers(cells, mark)) for mark in ".,")
            either = matches(cells, EITHER_WAY)
            for mark, only in ((".", point & ~comma), (",", comma & ~point)):
                if only.any():
                    self.sure.setdefault(mark, cell(int(only.argmax())))
                if either.any() and (here := either & matches(cells, f"[{mark}]")).any():
                    self.unsure.setdefault(mark, cell(int(here.argmax())))
            number = point | comma
        if number.all():
            return
        if self.required:
            self.bad += [cell(int(at)) for at in np.flatnonzero(~number)[: SHOWN - len(self.bad)]]
            self.bad_count += int((~number).sum())
        else:
            self.words = not (number | gaps(cells) | matches(cells, r"(?i)^[+-]?inf$")).all()

    def _see_kind(self, cells: pa.Array) -> None:
        blank = np.asarray(pc.binary_length(cells)) == 0
        self.empty &= bool(blank.all())
        self.has_gaps |= bool(blank.any())
        self.boolean = self.boolean and bool((blank | matches(cells, "(?i)^(true|false)$")).all())
        self.whole = self.whole and bool(matches(cells, r"^-?\d+$").all())
        self.words = self.words or bool(matches(cells, r"^(0\d+|-?\d{16,})$").any())

    def mixed(self, point_is_usual: bool) -> tuple[Cell, Cell] | None:
        """A cell with a decimal point and one with a decimal comma, if the column has both."""
        point = self.sure.get(".") or (self.unsure.get(".") if point_is_usual else None)
        return (point, self.sure[","]) if point and "," in self.sure else None

    def mark(self, elsewhere: Collection[str], point_is_usual: bool) -> str | None:
        """The decimal mark, given those that the table's other columns are sure of."""
        if self.sure:
            return next(iter(self.sure))
        if not self.unsure:
            return "."
        if point_is_usual and "." in self.unsure:
            return None if "," in elsewhere or ("," in self.unsure and not elsewhere) else "."
        return next(iter(elsewhere)) if len(elsewhere) == 1 else None

    def convert(self, cells: pa.Array, mark: str | None, defused: bool) -> pa.Array:
        """Typed values; text where there is no ``mark`` to read numbers by."""
        if not self.required:
            present = pc.if_else(pc.equal(cells, ""), None, cells)
            if self.boolean and not self.empty:
                return pc.equal(pc.utf8_lower(present), "true")
            if mark is None or self.words:
                return restore(present) if defused else present
            if self.whole:
                return pc.cast(cells, pa.int64())
        return pa.array(parse_numbers(cells, mark or "."))


def why_not_a_number(text: str) -> str:
    if not text:
        return "the value is missing"
    overflows = np.isinf(parse_numbers(pa.array([text]), ".")[0])
    return f"{quoted(text)} is not a {'finite ' * int(overflows or text.lower() == 'nan')}number"


def listed(source: str, problems: Sequence[str], count: int) -> str:
    """One message for all the problems of a table."""
    if count == 1:
        return f"{source}, {problems[0]}"
    more = [f"and {count - SHOWN:,} more"] if count > SHOWN else []
    return "\n  ".join([f"{source} has {count:,} problems:", *problems[:SHOWN], *more])


def decimal_marks(
    surveys: Sequence[Survey], names: Sequence[str], source: str, line_word: str, usual: bool
) -> list[str | None]:
    """Each column's decimal mark. Raises for all that is wrong with the columns that count."""
    counted = [s for s in surveys if s.required] or [s for s in surveys if not s.words]
    elsewhere = {mark for survey in counted if len(survey.sure) == 1 for mark in survey.sure}
    counts = {id(survey) for survey in counted}
    marks: list[str | None] = []
    problems: list[tuple[Cell, str, str]] = []
    for name, survey in zip(names, surveys, strict=True):
        mixed = survey.mixed(usual)
        marks.append(None if mixed else survey.mark(elsewhere, usual))
        problems += [(cell, name, why_not_a_number(cell.text)) for cell in survey.bad]
        if mixed and survey.required:
            problems.append((mixed[1], name, _mixed(*mixed)))
        elif not mixed and marks[-1] is None and id(survey) in counts:
            cell = next(iter(survey.unsure.values()))
            problems.append((cell, name, _ambiguous(cell.text)))
    if len(problems) > 1 and len(problems) == len(counted) and _only_first_row(counted):
        cell = problems[0][0]
        raise InputError(
            f"{source}, {cell.place(line_word)} has no numbers ({quoted(cell.text)} in column "
            f"{problems[0][1]!r}). If it holds units or a second header, delete it."
        )
    if problems:
        texts = [
            f"{cell.place(line_word)}, column {name!r}: {cause}"
            for cell, name, cause in sorted(problems, key=lambda problem: problem[0].row)
        ]
        unlisted = sum(survey.bad_count - len(survey.bad) for survey in surveys)
        raise InputError(listed(source, texts, len(texts) + unlisted))
    return marks


def _only_first_row(surveys: Sequence[Survey]) -> bool:
    return all([cell.row for cell in survey.bad] == [1] for survey in surveys)


def _mixed(point: Cell, comma: Cell) -> str:
    return (
        f"{quoted(comma.text)} has a decimal comma, but {quoted(point.text)} in row {point.row} "
        "has a decimal point. Use one of the two throughout."
    )


def _ambiguous(text: str) -> str:
    small, large = text.replace(",", "."), text.replace(",", "").replace(".", "")
    return (
        f"{quoted(text)} is ambiguous: it could be {small} or {large}. "
        f"Write it as {text}0 or as {large}, or save the table as xlsx with numeric cells."
    )
