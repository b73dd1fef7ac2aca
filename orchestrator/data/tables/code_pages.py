"""Tables in a Windows code page that nobody has named, as Excel saves "CSV".

Separators and digits are the same in all of them, so only names and words can be in doubt.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from orchestrator.data.encodings import (
    CODE_PAGE,
    WINDOWS_CODE_PAGES,
    as_western,
    check_decoded,
    is_decoded,
)
from orchestrator.data.tables.cells import named_header, numbers_in
from orchestrator.data.tables.names import loose

# Signs of units and punctuation, which stand alone. In other scripts such bytes come in runs.
_SIGN = re.compile("(?<![^\0-\x7f])[\xa0°µ±§·²€‰–—‘’“”](?![^\0-\x7f])")


def code_page_of_names(head: Sequence[str], columns: Sequence[str]) -> str | None:
    """The code page in which the first lines have the wanted names that are not ASCII."""
    telling = [name for name in columns if not loose(name).isascii()]
    if not telling or all(map(is_decoded, head)):
        return None

    def found(encoding: str) -> int:
        lines = (line.encode(errors="surrogateescape").decode(encoding, "replace") for line in head)
        texts = [loose(line) for line in lines]
        return max(sum(loose(name) in text for name in telling) for text in texts)

    best = max(("utf-8", *WINDOWS_CODE_PAGES), key=found)
    return None if best == "utf-8" else best


@dataclass(frozen=True)
class Decoder:
    path: Path
    may_assume: bool
    code_page: str | None = None
    notes: set[str] = field(default_factory=set)

    @classmethod
    def known_by_names(cls, path: Path, code_page: str) -> Self:
        note = f"{path} is not UTF-8, and was read as {code_page}, which fits its columns' names"
        return cls(path, may_assume=False, code_page=code_page, notes={note})

    def decode(self, text: str, first_line: int) -> str:
        if is_decoded(text):
            return text
        if not self.may_assume:
            check_decoded(text, self.path, first_line)
        self.notes.add(
            f"{self.path} is not UTF-8. Its numbers are not affected, and its text was read as "
            f"Western European. If that looks wrong, set {CODE_PAGE}, for example to cp1250."
        )
        return as_western(text)

    def check_header(
        self,
        header: Sequence[str],
        below: Sequence[Sequence[str]],
        columns: Sequence[str],
        line: int,
    ) -> None:
        """Refuse a name that would be a guess, if its column may be used."""
        names = [self.decode(name, line) for name in header]
        if columns:
            lacking = [name for name in columns if not named_header([names], [name])[1]]
            if not all(name.isascii() for name in lacking):
                check_decoded("".join(header), self.path, line)
            return
        for at, name in enumerate(names):
            is_plain = _SIGN.sub("", name).isascii()
            if not is_plain and any(numbers_in(row[at : at + 1]) for row in below):
                check_decoded(header[at], self.path, line)
