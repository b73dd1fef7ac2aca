"""The lines of a RAW file, and their fields by name."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from orchestrator.errors import InputError

# A field ends at a comma or a blank. Names are quoted, and may hold a lone quote themselves.
_FIELD = re.compile(
    r"""\s*(?:/(?P<comment>.*)
            | (?P<field>(?P<quote>['"]).*?(?P=quote)(?=[\s,/]|$) | [^\s,/]+)\s*,?
            | ,)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Line:
    """``names`` are those of PSS/E's manual, for as many fields as are read."""

    file: str
    number: int
    fields: list[str]
    comment: str
    names: tuple[str, ...] = ()

    def named(self, names: tuple[str, ...]) -> "Line":
        return Line(self.file, self.number, self.fields, self.comment, names)

    def text(self, name: str) -> str:
        """Empty for a field that is left out, or that this revision does not have."""
        at = self.names.index(name) if name in self.names else len(self.fields)
        return self.fields[at] if at < len(self.fields) else ""

    def __call__(self, name: str, default: float | None = 0.0) -> float:
        """A number. Without a default, the field must be given."""
        if not (text := self.text(name)):
            return self.refuse(f"{name} is missing") if default is None else default
        return self.parsed(text, name)

    def whole(self, name: str, default: int | None = 0) -> int:
        if not (value := float(self(name, default))).is_integer():
            self.refuse(f"{name} is {value:g}, which is not a whole number")
        return int(value)

    def code(self, name: str, default: int, last: int, first: int = 0) -> int:
        if not first <= (value := self.whole(name, default)) <= last:
            self.refuse(f"{name} is {value}, and must be from {first} to {last}")
        return value

    def parsed(self, text: str, name: str) -> float:
        try:
            value = float(text.replace("D", "E"))  # Fortran's exponent
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            self.refuse(f"{name} is {text[:40]}, which is not a number")
        return value

    @property
    def ends_section(self) -> bool:
        return self.fields[0] == "0"

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.file}, line {self.number}: {cause}")


def lines_of(text: str, file: str) -> Iterator[Line]:
    """The header and then the data. Titles, comments and blank lines are left out."""
    titles = None
    for number, row in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), start=1):
        if row.lstrip().startswith("@!"):
            continue
        if titles:
            titles -= 1
            continue
        found = list(_FIELD.finditer(row))
        fields = [match["field"] or "" for match in found if match["comment"] is None]
        if any(fields):
            titles = 2 if titles is None else 0
            yield Line(file, number, fields, found[-1]["comment"] or "")
