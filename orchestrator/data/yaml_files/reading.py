"""Users' YAML files, read by the rules of YAML 1.2 and within limits.

PyYAML parses the syntax, and the values are built here. Its own rules, those of YAML 1.1, make
``1e-3`` text, ``010`` eight and ``no`` false, and let a repeated key pass in silence.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import yaml

from orchestrator.data.encodings import open_text
from orchestrator.errors import InputError

MAX_CHARACTERS = 1_000_000
MAX_DEPTH = 50
MAX_VALUES = 200_000  # with every alias expanded

_WHOLE = re.compile(r"[+-]?\d+(_\d+)*", re.ASCII)
_REAL = re.compile(r"[+-]?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_WORDS: dict[str, Any] = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS |= {word: float(word.replace(".", "")) for word in (".inf", "+.inf", "-.inf", ".nan")}
_UNTAGGED, _TEXT = "untagged", "tag:yaml.org,2002:str"


class _Refused(Exception):
    def __init__(self, mark: Any, cause: str) -> None:
        self.line, self.cause = mark.line + 1, cause


class _Composer(yaml.BaseLoader):
    """Builds nodes. It leaves a node's tag as it was written, and stops at the depth limit."""

    depth = 0

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        return _UNTAGGED

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _Refused(self.get_mark(), f"nested beyond the limit of {MAX_DEPTH} levels")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def read_yaml(path: str | Path) -> dict[Any, Any]:
    """The mapping in a file, as plain values."""
    text = _text(Path(path))
    content = _parse(text, lambda line: f"{path}, line {line}")
    if content is None:
        raise InputError(f"{path} is empty")
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold `key: value` lines, and holds a list or plain text")
    return content


def parse_value(text: str) -> Any:
    """A value from the command line: YAML if it starts with a bracket or quote, else one scalar.

    >>> parse_value("1e-3"), parse_value("[1, no]"), parse_value("run #2: final")
    (0.001, [1, 'no'], 'run #2: final')
    """
    text = text.strip()
    if text.startswith(("[", "{", '"', "'")):
        return _parse(text, lambda _: repr(text[:60]))
    return _scalar(text)


def lines_of(path: Path, wanted: Sequence[tuple[Any, ...]]) -> dict[tuple[Any, ...], int | None]:
    """The line of each key path in a file, or of the nearest section that would hold it."""
    try:
        root = yaml.compose(_text(path), _Composer)
    except (InputError, yaml.YAMLError, _Refused):
        return {}
    return {keys: _line(root, keys) for keys in wanted}


def _line(node: yaml.Node | None, keys: Sequence[object]) -> int | None:
    line = None
    for key in keys:
        if isinstance(node, yaml.MappingNode):
            pairs = [pair for pair in node.value if str(_value(pair[0])) == str(key)]
        elif isinstance(node, yaml.SequenceNode):
            pairs = [(item, item) for at, item in enumerate(node.value) if at == key]
        else:
            pairs = []
        if not pairs:
            break
        line, node = pairs[0][0].start_mark.line + 1, pairs[0][1]
    return line


def _text(path: Path) -> str:
    with open_text(path) as stream:
        text = stream.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} is beyond the limit of {MAX_CHARACTERS:,} characters for YAML")
    return text


def _parse(text: str, place: Callable[[int], str]) -> Any:
    try:
        node = yaml.compose(text, _Composer)
        return None if node is None else _Builder().build(node, 0)
    except _Refused as error:
        raise InputError(f"{place(error.line)}: {error.cause}") from None
    except yaml.MarkedYAMLError as error:
        line, cause = _syntax_error(error, text)
        raise InputError(f"{place(line)}: {cause}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(
            f"{place(line)}: the character U+{error.character:04X} is not allowed"
        ) from None


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    mark, start = error.problem_mark or error.context_mark, error.context_mark
    line = mark.line + 1 if mark else 1
    problem = error.problem or ""
    if "'\\t'" in problem:
        return line, "a tab is not allowed here; use spaces"
    for at, content in enumerate(text.split("\n")[:line], 1):
        if re.match(r"\s*\xa0|[^#'\"]*:\xa0", content):
            return at, "there is a no-break space, as in text copied from a web page; retype it"
        if content.startswith("```"):
            return at, "remove the ``` lines around the settings"
    if "another document" in problem:
        return line, "a second document starts here; a file holds one"
    if "escape" in problem:
        return line, "a backslash in double quotes starts an escape; use single quotes or /"
    if "mapping values" in problem:
        return line, "unexpected ':'. Check the indentation, and quote text that has a colon"
    context = f" ({error.context} from line {start.line + 1})" if error.context and start else ""
    return line, f"not valid YAML: {problem}{context}"


class _Builder:
    """Each use of an alias is built anew, so that changing one leaves the others alone."""

    def __init__(self) -> None:
        self._built = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self._built += 1
        if self._built > MAX_VALUES:
            cause = f"beyond the limit of {MAX_VALUES:,} values, with aliases expanded"
            raise _Refused(node.start_mark, cause)
        if depth > MAX_DEPTH:
            cause = f"aliases are nested beyond the limit of {MAX_DEPTH} levels, or form a loop"
            raise _Refused(node.start_mark, cause)
        if node.tag != _UNTAGGED and not (node.tag == _TEXT and isinstance(node, yaml.ScalarNode)):
            tag = node.tag.replace("tag:yaml.org,2002:", "!!")
            raise _Refused(
                node.start_mark, f"the tag {tag} is not supported; quote it if it is text"
            )
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth)
        return _value(node)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            mark = key_node.start_mark
            if not isinstance(key_node, yaml.ScalarNode):
                raise _Refused(mark, "a key must be a word or a number")
            key = self.build(key_node, depth + 1)
            if key in own or str(key) in lines:
                first = lines.get(str(key), mark.line + 1)
                cause = (
                    f"the key {key!r} is repeated (first on line {first}); keep one, or merge them"
                )
                raise _Refused(mark, cause)
            own[key], lines[str(key)] = self.build(value_node, depth + 1), mark.line + 1
        merged = own.pop("<<", [])
        for part in merged if isinstance(merged, list) else [merged]:
            if not isinstance(part, dict):
                raise _Refused(node.start_mark, "`<<` takes a mapping or a list of mappings")
            own |= {key: value for key, value in part.items() if key not in own}
        return own


def _value(node: Any) -> Any:
    return _scalar(node.value) if node.style is None and node.tag == _UNTAGGED else node.value


def _scalar(text: str) -> Any:
    if len(text) > 400:  # longer than any number, and than int() accepts
        return text
    if _WHOLE.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)
