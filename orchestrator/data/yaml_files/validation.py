"""Pydantic's findings, in the words of someone who has the file open."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from orchestrator.data.credentials import written_secrets
from orchestrator.data.yaml_files.reading import lines_of
from orchestrator.errors import InputError, closest, suggestion

Model = TypeVar("Model", bound=BaseModel)
Keys = tuple[Any, ...]

_SHOWN = 20
_UNKNOWN = ("extra_forbidden", "invalid_key")
_SECTION = ("model_type", "dict_type", "model_attributes_type")
_EXPECTED = {
    **dict.fromkeys(_SECTION, "a section of `key: value` pairs"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "a number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("list_type", "tuple_type"), "a list such as [a, b]"),
    "string_type": "text",
    "path_type": "a path",
    "greater_than": "above {gt:,}",
    "greater_than_equal": "at least {ge:,}",
    "less_than": "below {lt:,}",
    "less_than_equal": "at most {le:,}",
}
_SECRET = (
    "holds a password, a token or a file of them, and settings are copied into the report, the "
    "policy and MLflow. Put it into an environment variable NAME, and write {secret:NAME} in a "
    "command, or list NAME under task.simulator.secrets."
)
_COMMA = "Write numbers with a decimal point and no commas."


@dataclass(frozen=True)
class Problem:
    keys: Keys
    cause: str


def validate(
    model_class: type[Model],
    mapping: Mapping[str, Any],
    source: str | Path,
    base: Path,
    *,
    overridden: Collection[Keys] = (),
    bases: Mapping[Path, Path] | None = None,
) -> Model:
    """The validated model, or one InputError with all that is wrong.

    ``source`` names the mapping; where it is a Path, the messages give lines of that file.
    Relative paths start at ``base``, or at their entry in ``bases``.
    """
    if secrets := [Problem(keys, _SECRET) for keys in written_secrets(mapping)]:
        raise refusal(secrets, source, overridden)
    try:
        model = model_class.model_validate(mapping, context={"base": base, "bases": bases or {}})
    except ValidationError as error:
        problems = _explain(error.errors(include_url=False), model_class, mapping)
    else:
        if not (problems := list(_truths_as_numbers(model, mapping, ()))):
            return model
    raise refusal(problems, source, overridden)


def refusal(
    problems: Sequence[Problem], source: str | Path, overridden: Collection[Keys] = ()
) -> InputError:
    """One line for each problem: where it is, its key and its cause."""
    shown = problems[:_SHOWN]
    lines = lines_of(source, [p.keys for p in shown]) if isinstance(source, Path) else {}
    texts = []
    for problem in shown:
        keys = tuple(map(str, problem.keys))
        place = f"{source}, line {line}" if (line := lines.get(problem.keys)) else str(source)
        if any(keys[: len(given)] == given for given in overridden) or (
            problem.cause.startswith("unknown") and any(g[: len(keys)] == keys for g in overridden)
        ):
            place = f"{source}, override"
        texts.append(": ".join(filter(None, (place, ".".join(keys), problem.cause))))
    if len(problems) == 1:
        return InputError(texts[0])
    more = [f"and {len(problems) - _SHOWN:,} more"] if len(problems) > _SHOWN else []
    return InputError("\n  ".join([f"{len(problems):,} problems:", *texts, *more]))


def _explain(
    errors: Sequence[ErrorDetails], model_class: type[BaseModel], mapping: Mapping[str, Any]
) -> list[Problem]:
    """One problem for each key, although a union gives an error for each of its members."""
    by_key: dict[Keys, list[ErrorDetails]] = {}
    for error in errors:
        by_key.setdefault(_keys(error, mapping), []).append(error)
    sections = {keys[:depth] for keys in by_key for depth in range(len(keys))}
    problems: list[Problem] = []
    for keys, own in by_key.items():
        if keys in sections and all(error["type"].endswith("_type") for error in own):
            continue  # another member of the union got further
        if own[0]["type"] in _UNKNOWN:
            hinted = len(problems) < _SHOWN
            problems.append(Problem(keys, _unknown(keys, model_class) if hinted else ""))
        else:
            problems.append(Problem(keys, _cause(own, _choices(model_class, keys))))
    return problems


def _keys(error: ErrorDetails, value: Any) -> Keys:
    """An error's location, without the labels that pydantic adds for members of a union."""
    keys = []
    for depth, key in enumerate(error["loc"], 1):
        if (isinstance(value, Mapping) and key in value) or (
            isinstance(value, list | tuple) and isinstance(key, int) and key < len(value)
        ):
            keys.append(key)
            value = value[key]  # type: ignore[index]
        elif depth == len(error["loc"]) and error["type"] in ("missing", *_UNKNOWN):
            keys.append(key)
    return tuple(keys)


def _cause(errors: Sequence[ErrorDetails], choices: Sequence[str]) -> str:
    value = errors[0]["input"]
    for error in errors:
        if error["type"] == "missing":
            return "is required"
        if error["type"] in ("value_error", "assertion_error"):
            return str(error["ctx"]["error"])
    wanted = list(dict.fromkeys(filter(None, map(_expected, errors))))
    if not wanted:
        return errors[0]["msg"][0].lower() + errors[0]["msg"][1:]
    cause = f"must be {(', or ' if len(wanted) > 2 else ' or ').join(wanted)}"
    if value is None:
        return f"is empty, and {cause}"
    cause += f", not {_shown(value)}"
    if isinstance(value, str):
        if re.fullmatch(r"[+-]?[\d.]+(,[\d.]+)+", value):
            return f"{cause}. {_COMMA}"
        if close := closest(value.lower(), choices):
            return f"{cause}. Did you mean {close!r}?"
    elif wanted == ["text"] and isinstance(value, int | float):
        return f"{cause}. Put it in quotes."
    return cause


def _expected(error: ErrorDetails) -> str:
    if error["type"] in _EXPECTED:
        limits = {
            name: int(limit) if isinstance(limit, float) and limit.is_integer() else limit
            for name, limit in error.get("ctx", {}).items()
        }
        return _EXPECTED[error["type"]].format(**limits)
    start = "Input should be "
    return error["msg"].removeprefix(start) if error["msg"].startswith(start) else ""


def _shown(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _unknown(keys: Keys, root: type[BaseModel]) -> str:
    key = str(keys[-1])
    known = list(_fields(_annotations(root, keys[:-1])))
    if key.isdigit():
        return f"unknown key. Is it the end of a number? {_COMMA}"
    if re.match(r"\w+[:=]", key):
        return "unknown key. Write `key: value`, with a space after the colon."
    paths = list(_paths([root], depth=2))
    if key in paths and "." in key:
        return f"unknown key. In a file, write `{key.replace('.', ': {', 1)}: ...}}`."
    spelt = key.lower().replace("-", "_")
    slip = closest(spelt, known, cutoff=0.8)  # so near that it beats a key of another section
    close = [slip] if slip else [path for path in paths if path.rpartition(".")[2] == key][:4]
    close = close or [name for name in known if name.startswith(spelt) or spelt.startswith(name)]
    if close:
        return f"unknown key. Did you mean {' or '.join(map(repr, close))}?"
    return f"unknown key. {suggestion(spelt, known, 'The keys here')}" if known else "unknown key"


def _members(annotation: Any) -> Iterator[Any]:
    """The models and literals inside an annotation, through unions and containers."""
    if get_origin(annotation) is Literal or _is_model(annotation):
        yield annotation
    else:
        for argument in get_args(annotation):
            yield from _members(argument)


def _is_model(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _fields(members: Sequence[Any]) -> dict[str, list[Any]]:
    fields: dict[str, list[Any]] = {}
    for model in filter(_is_model, members):
        for name, field in model.model_fields.items():
            fields.setdefault(field.alias or name, []).extend(_members(field.annotation))
    return fields


def _annotations(root: type[BaseModel], keys: Keys) -> list[Any]:
    members: list[Any] = [root]
    for key in keys:
        members = _fields(members).get(key, members)  # an index or a free key keeps the type
    return members


def _choices(root: type[BaseModel], keys: Keys) -> list[str]:
    literals = (member for member in _annotations(root, keys) if not _is_model(member))
    return [str(choice) for literal in literals for choice in get_args(literal)]


def _paths(members: Sequence[Any], depth: int) -> Iterator[str]:
    for name, inner in _fields(members).items() if depth else ():
        yield name
        yield from (f"{name}.{path}" for path in _paths(inner, depth - 1))


def _truths_as_numbers(parsed: Any, given: Any, keys: Keys) -> Iterator[Problem]:
    """Pydantic takes ``true`` for 1, which nobody means in a file of settings."""
    if isinstance(parsed, BaseModel):
        parsed = dict(parsed)
    if isinstance(given, bool) and type(parsed) in (int, float):
        yield Problem(keys, f"must be a number, not {_shown(given)}")
    elif isinstance(given, Mapping) and isinstance(parsed, Mapping):
        for key, value in given.items():
            yield from _truths_as_numbers(parsed.get(key), value, (*keys, key))
    elif isinstance(given, list) and isinstance(parsed, list | tuple):
        for at, (one, other) in enumerate(zip(parsed, given, strict=False)):
            yield from _truths_as_numbers(one, other, (*keys, at))
