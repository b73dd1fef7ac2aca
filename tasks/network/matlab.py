"""Reads the literal values that a MATLAB case file assigns. Nothing in the file is run."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from orchestrator.errors import InputError

_BLOCK_MARK = re.compile(r"\s*[%#]([{}])\s*")
_TOKEN = re.compile(
    r"""(?P<skip>\s+|[%\#].*)
      | (?P<continued>\.\.\..*)
      | (?P<text>(?<![\w\])}.'])'(?:[^']|'')*'|"[^"]*")
      | (?P<word>(?:[\w+-]|\.(?!\.\.))+)
      | (?P<mark>.)""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
_HARMLESS = {"define_constants", "clc", "format", "disp", "fprintf", "warning"}
_RUNS_CODE = {"eval", "evalc", "evalin", "assignin", "feval", "run", "load"}
_REMEDY = "Load the case in MATLAB or Octave and write it out again with MATPOWER's savecase"


class Token(NamedTuple):
    text: str
    line: int


@dataclass(frozen=True)
class Matrix:
    """Rows of numbers, with the line on which each starts. A scalar has one row of one."""

    rows: list[list[float]]
    lines: list[int]
    line: int


def read_fields(text: str, file: str, wanted: Collection[str]) -> dict[str, Matrix]:
    """The wanted fields of the case. A statement that may change one of them is refused."""
    struct, found = "mpc", dict[str, Matrix]()
    for position, statement in enumerate(_statements(text, file)):
        words, line = [token.text for token in statement], statement[0].line
        left = words[: words.index("=")] if "=" in words else []
        if words[0] == "function" and position == 0:
            outputs = [word for word in left[1:] if word.isidentifier()]
            struct = outputs[0] if len(outputs) == 1 else ""  # version 1 returns each table
            continue
        if words in (["end"], ["endfunction"], ["return"]):
            break
        known = words[0] in _HARMLESS or (left and _is_target(left))
        if not known or _RUNS_CODE.intersection(words):
            shown = " ".join(words[:8])[:60]
            raise InputError(f"{file}, line {line}: `{shown}` is code, which is not run. {_REMEDY}")
        if words == [struct, "=", "struct", "(", ")"] and not found:
            continue
        for target in left if words[0] == "[" else left[:1]:
            field = _field(target, struct)
            if field is None or (field and field not in wanted):
                continue
            if not field or len(left) > 1 or field in found or target[-1] in "+-":
                raise InputError(
                    f"{file}, line {line}: this statement changes {target[:60]}, and MATLAB code "
                    f"is not run. {_REMEDY}"
                )
            found[field] = _matrix(statement[2:], file, target, line)
    return found


def _is_target(words: list[str]) -> bool:
    """Whether the words before an equals sign are a variable, a part of one, or a list of them."""
    keyword = words[0] in ("if", "elseif", "for", "while", "switch", "function")
    return not keyword and (words[0] == "[" or len(words) == 1 or words[1] in "({*/+-")


def _field(target: str, struct: str) -> str | None:
    """The field of the case that a target names, "" for the whole case, or None for neither."""
    if not struct:
        return target.rstrip("+-")
    head, _, rest = target.rstrip("+-").partition(".")
    return rest if head == struct else None


def _statements(text: str, file: str) -> Iterator[list[Token]]:
    statement, opened = list[Token](), list[Token]()
    for token in _tokens(text):
        if token.text in ("[", "(", "{"):
            opened.append(token)
        elif token.text in ("]", ")", "}"):
            if not opened:
                raise InputError(f"{file}, line {token.line}: this {token.text} closes nothing")
            opened.pop()
        if opened or token.text not in (";", ",", "\n"):
            statement.append(token)
        elif statement:
            yield statement
            statement = []
    if opened:
        raise InputError(f"{file}, line {opened[0].line}: this {opened[0].text} is never closed")
    if statement:
        yield statement


def _tokens(text: str) -> Iterator[Token]:
    commented = 0
    for number, line in enumerate(text.split("\n"), start=1):
        if mark := _BLOCK_MARK.fullmatch(line):
            commented = max(0, commented + (1 if mark[1] == "{" else -1))
        if mark or commented:
            continue
        for match in _TOKEN.finditer(line):
            if match.lastgroup == "continued":
                break
            if match.lastgroup != "skip":
                yield Token(match[0], number)
        else:
            if not line.lstrip().startswith(("%", "#")):  # a comment does not end a continued row
                yield Token("\n", number)


def _matrix(tokens: list[Token], file: str, name: str, line: int) -> Matrix:
    if len(tokens) > 1 and tokens[0].text == "[" and tokens[-1].text == "]":
        tokens = tokens[1:-1]
    rows, lines, fresh = list[list[float]](), list[int](), True
    for token in tokens:
        if token.text in (";", "\n"):
            fresh = True
        elif token.text != ",":
            if not _NUMBER.fullmatch(token.text):
                raise InputError(
                    f"{file}, line {token.line}: {name} must be plain numbers, but has "
                    f"{token.text[:40]!r}. If that is a formula: {_REMEDY}"
                )
            if fresh:
                rows.append([])
                lines.append(token.line)
                fresh = False
            rows[-1].append(float(token.text.lower().replace("d", "e")))
    return Matrix(rows, lines, line)
