"""Reads the numbers that a MATLAB case file assigns and converts. Nothing in the file is run."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orchestrator.errors import InputError

from .arithmetic import NotArithmeticError, assigned, evaluate
from .matpower_indices import INDICES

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
_OPENS = {"if", "for", "parfor", "while", "switch", "try"}
_CLOSES = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch"}
_REMEDY = "Load the case in MATLAB or Octave and write it out again with MATPOWER's savecase"


class Token(NamedTuple):
    text: str
    line: int
    spaced: bool = True
    """Whether a blank comes before it."""


@dataclass(frozen=True)
class Matrix:
    """Rows of numbers, with the line on which each starts. A scalar has one row of one."""

    rows: list[list[float]]
    lines: list[int]
    line: int


class _Workspace:
    """The wanted fields of the case, and the other variables as far as they are arithmetic."""

    def __init__(self) -> None:
        self.struct = "mpc"
        self.fields: dict[str, Matrix] = {}
        self.variables: dict[str, np.ndarray | int] = {}
        """A value, or the line of the statement after which it is not known."""

    def __call__(self, name: str) -> np.ndarray | None:
        if matrix := self.fields.get(_field(name, self.struct) or ""):
            if len(set(map(len, matrix.rows))) != 1:
                raise NotArithmeticError(f"{name} is empty or has rows of different lengths")
            return np.array(matrix.rows)
        value = self.variables.get(name)
        if isinstance(value, int):
            raise NotArithmeticError(f"{name} comes from code on line {value}")
        return value

    def define(self, names: list[str], values: Iterable[float]) -> None:
        for name, value in zip(names, values, strict=False):
            self.variables[name] = np.array([[float(value)]])

    def remember(self, left: list[str], right: list[Token], line: int) -> None:
        """An assignment to other variables, which is an error only once a table depends on it."""
        names = [word for word in left if word not in "[,]"] if left[0] == "[" else left[:1]
        value: np.ndarray | int = line
        if len(left) == 1 and left[0].isidentifier():
            with suppress(NotArithmeticError):
                value = evaluate(_text(right), self)
        self.variables |= {re.split(r"[.+-]", name)[0]: value for name in names}
        source = [token.text for token in right]
        if left[0] == "[" and source and source[0] in INDICES and source[1:] in ([], ["(", ")"]):
            self.define(names, INDICES[source[0]].values())

    def change(self, field: str, left: list[Token], right: list[Token]) -> None:
        """``mpc.bus(rows, columns) = …``"""
        table = self(left[0].text)
        if table is None or len(left) < 2 or left[1].text != "(":
            raise NotArithmeticError("only chosen rows and columns of a table can be changed")
        table = assigned(table, _text(left[1:]), evaluate(_text(right), self), self)
        self.fields[field] = replace(self.fields[field], rows=table.tolist())


def read_fields(text: str, file: str, wanted: Collection[str]) -> dict[str, Matrix]:
    """The wanted fields of the case. Only plain arithmetic may change one of them."""
    space, statements, inside = _Workspace(), _statements(text, file), list[int]()
    for position, statement in enumerate(statements):
        words, line = [token.text for token in statement], statement[0].line
        left = words[: words.index("=")] if "=" in words else []
        if words[0] == "function" and position == 0:
            outputs = [word for word in left[1:] if word.isidentifier()]
            space.struct = outputs[0] if len(outputs) == 1 else ""  # version 1 returns each table
            continue
        if inside and words in (["end"], ["endif"]):
            inside.pop()
            continue
        if words in (["end"], ["endfunction"], ["return"]):
            return space.fields
        if words[0] == "if" and (holds := _condition(statement[1:], space)) is not None:
            if holds:
                inside.append(line)
            else:
                _skip_block(statements, file, line)
            continue
        known = words[0] in _HARMLESS or (left and _is_target(left))
        if not known or _RUNS_CODE.intersection(words):
            raise _code(statement, file)
        if words[0] == "define_constants":
            for indices in INDICES.values():
                space.define(list(indices), indices.values())
        if left and (words != [space.struct, "=", "struct", "(", ")"] or space.fields):
            _assign(statement[: len(left)], statement[len(left) + 1 :], space, wanted, file)
    if inside:
        raise InputError(f"{file}, line {inside[0]}: this `if` has no `end`")
    return space.fields


def _assign(
    left: list[Token], right: list[Token], space: _Workspace, wanted: Collection[str], file: str
) -> None:
    words, line = [token.text for token in left], left[0].line
    for target in words if words[0] == "[" else words[:1]:
        field = _field(target, space.struct)
        if field is None or (field and field not in wanted):
            continue
        if field == "version":  # a number, usually in quotes
            right = [token._replace(text=token.text.strip("'\"")) for token in right]
            space.fields.pop(field, None)
        if field and len(left) == 1 and field not in space.fields and target[-1] not in "+-":
            space.fields[field] = _matrix(right, file, target, line, space)
            return
        try:
            space.change(field, left, right)
            return
        except NotArithmeticError as error:
            raise InputError(
                f"{file}, line {line}: this statement changes {target[:60]} by more than plain "
                f"arithmetic ({error}), and MATLAB code is not run. {_REMEDY}"
            ) from None
    space.remember(words, right, line)


def _code(statement: list[Token], file: str) -> InputError:
    shown = " ".join(token.text for token in statement[:8])[:60]
    return InputError(
        f"{file}, line {statement[0].line}: `{shown}` is code, which is not run. {_REMEDY}"
    )


def _condition(tokens: list[Token], space: _Workspace) -> bool | None:
    """The value of a switch such as ``if fixed``, or None if it is not one known number."""
    try:
        value = evaluate(_text(tokens), space)
    except NotArithmeticError:
        return None
    return bool(value.item()) if value.size == 1 else None


def _skip_block(statements: Iterator[list[Token]], file: str, line: int) -> None:
    depth = 1
    for statement in statements:
        word = statement[0].text
        if depth == 1 and word in ("else", "elseif"):
            raise _code(statement, file)
        depth += (word in _OPENS) - (word in _CLOSES)
        if not depth:
            return
    raise InputError(f"{file}, line {line}: this `if` has no `end`")


def _text(tokens: list[Token]) -> str:
    return "".join(" " * token.spaced + token.text for token in tokens)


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
        spaced = True
        for match in _TOKEN.finditer(line):
            if match.lastgroup == "continued":
                break
            if match.lastgroup != "skip":
                yield Token(match[0], number, spaced)
            spaced = match.lastgroup == "skip"
        else:
            if not line.lstrip().startswith(("%", "#")):  # a comment does not end a continued row
                yield Token("\n", number)


def _matrix(tokens: list[Token], file: str, name: str, line: int, space: _Workspace) -> Matrix:
    bracketed = len(tokens) > 1 and tokens[0].text == "[" and tokens[-1].text == "]"
    rows, lines, fresh = list[list[float]](), list[int](), True
    for cell in _cells(tokens[1:-1]) if bracketed else [Token(_text(tokens).strip(), line)]:
        if cell.text in (";", "\n"):
            fresh = True
            continue
        if fresh:
            rows.append([])
            lines.append(cell.line)
            fresh = False
        try:
            rows[-1].append(_number(cell.text, space))
        except NotArithmeticError as error:
            raise InputError(
                f"{file}, line {cell.line}: {name} must be plain numbers, or arithmetic without "
                f"blanks, but has {cell.text[:40]!r} ({error}). If that is a formula: {_REMEDY}"
            ) from None
    return Matrix(rows, lines, line)


def _cells(tokens: list[Token]) -> Iterator[Token]:
    """The entries of a table, which blanks or commas separate, and the ends of its rows."""
    cell = None
    for token in tokens:
        separates = token.text in (",", ";", "\n")
        if cell and not (separates or token.spaced):
            cell = Token(cell.text + token.text, cell.line)
            continue
        if cell:
            yield cell
        cell = None if separates else token
        if separates and token.text != ",":
            yield token
    if cell:
        yield cell


def _number(text: str, space: _Workspace) -> float:
    if _NUMBER.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    value = evaluate(text, space)
    if value.size != 1:
        raise NotArithmeticError("it is not one number")
    return float(value.item())
