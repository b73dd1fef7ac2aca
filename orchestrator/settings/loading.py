"""From a name, a file or a mapping, with overrides, to a validated study."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import create_model

from orchestrator.data.yaml_files import parse_value, read_yaml, validate
from orchestrator.data.yaml_files.reading import MAX_DEPTH
from orchestrator.data.yaml_files.validation import Problem, refusal
from orchestrator.errors import InputError, closest, suggestion
from orchestrator.sections import Study, TaskSettings

if TYPE_CHECKING:
    from orchestrator.contract.task import Task

__all__ = ["bundled", "load_study", "parse_overrides", "study_path"]

Overrides = Sequence[str] | Mapping[str, Any]

_IN_FOLDER = "study.yaml"
_OPTIONAL = [name for name in Study.model_fields if name not in ("name", "seed", "task")]


def bundled() -> list[tuple[str, str]]:
    """The name and description of each study that comes with the package."""
    found = bundled_files().items()
    return [(name, str(read_yaml(path).get("description", ""))) for name, path in found]


def study_path(study: str | Path) -> Path:
    """The file of a bundled name, or of a path. A folder stands for its ``study.yaml``."""
    path, known = Path(study).expanduser(), bundled_files()
    if isinstance(study, str) and study in known:
        return known[study]
    try:
        if path.exists():
            return path / _IN_FOLDER if (path / _IN_FOLDER).is_file() else path
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    if path.suffix or len(path.parts) > 1:
        hint = f". For the bundled study, give {path.stem!r}." if path.stem in known else ""
        raise InputError(f"there is no file {path}{hint}")
    nearby = [file.name for file in Path.cwd().glob("*.y*ml")]
    hint = suggestion(str(study).lower(), [*known, *nearby], "There are")
    raise InputError(f"{str(study)!r} is neither a file nor a bundled study. {hint}")


def load_study(
    study: str | Path | Mapping[str, Any] | Study,
    overrides: Overrides = (),
    *,
    overrides_base: Path | None = None,
    base: Path | None = None,
) -> Study:
    """Lay a study over its task's defaults and the overrides over both, and validate it.

    Overrides are ``key.path=value`` texts, or a mapping of such keys to values. A path in a file
    is relative to that file, one in a mapping to ``base``, and one in an override to
    ``overrides_base``. Both are by default the current folder.
    """
    changes = parse_overrides(overrides)
    source: str | Path = "the study"
    base = base or Path.cwd()
    if isinstance(study, Study):
        if not changes:
            return study
        content = study.model_dump(exclude_unset=True, by_alias=True)
    elif isinstance(study, Mapping):
        content = _copy(study)
    else:
        source = study_path(study)
        content, base = read_yaml(source), source.absolute().parent
    for key, value in changes.items():
        _assign(content, key, _copy(value))
    overridden = [tuple(key.split(".")) for key in changes]
    task = _task_class(content, source, overridden)
    for name in _OPTIONAL:
        # A section whose lines are all commented out is empty, not wrong.
        if name in content and content[name] is None:
            del content[name]
    if type(content.get("name")) is int:
        content["name"] = str(content["name"])
    bases = dict.fromkeys(_paths_in(changes), overrides_base or Path.cwd())

    def laid_over(defaults: Mapping[str, Any]) -> Study:
        model, whole = study_model(task.Settings), _laid_over(defaults, content)
        return validate(model, whole, source, base, overridden=overridden, bases=bases)

    defaults = task.defaults
    checked = laid_over(defaults(laid_over({})) if callable(defaults) else defaults)
    return Study.model_construct(checked.model_fields_set, **dict(checked))


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    """Dotted keys and their values, in the order in which they apply.

    >>> parse_overrides(["margin.value=1e-3", "learn.params={max_depth: 4}"])
    {'margin.value': 0.001, 'learn.params': {'max_depth': 4}}
    """
    if isinstance(overrides, Mapping):
        return dict(overrides)
    changes: dict[str, Any] = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals:
            raise InputError(f"--set {override}: write key=value, such as data.samples=5000")
        changes.pop(key, None)
        try:
            changes[key] = parse_value(text)
        except InputError as error:
            raise InputError(f"--set {key}: {error}") from error
    return changes


@cache
def study_model(settings: type[TaskSettings]) -> type[Study]:
    """``Study`` with one task's own settings as its ``task`` section."""
    return create_model("Study", __base__=Study, task=(settings, ...))


def bundled_files(folder: str = "") -> dict[str, Path]:
    paths = Path(str(files("orchestrator_configs")), folder).glob("*.yaml")
    return dict(sorted((path.stem, path) for path in paths))


def _task_class(
    content: dict[str, Any], source: str | Path, overridden: Sequence[tuple[str, ...]]
) -> "type[Task]":
    from orchestrator.settings.registry import task_class, task_kinds  # imports the numerical stack

    section = content.get("task")
    if isinstance(section, dict) and isinstance(section.get("kind"), str):
        try:
            return task_class(section["kind"])
        except InputError as error:
            raise refusal([Problem(("task", "kind"), str(error))], source, overridden) from None
    keys: tuple[str, ...] = ("task", "kind") if isinstance(section, dict) else ("task",)
    cause = f"a study needs `task: {{kind: ...}}`, with one of {', '.join(task_kinds())}"
    siblings = [str(key) for key in (section if isinstance(section, dict) else content)]
    if keys[-1] not in siblings and (close := closest(keys[-1], siblings)):
        cause = f"unknown key. Did you mean {keys[-1]!r}?"
        keys = (*keys[:-1], close)
    raise refusal([Problem(keys, cause)], source, overridden)


def _assign(content: dict[Any, Any], dotted: str, value: Any) -> None:
    parts = dotted.split(".")
    if not all(parts) or len(parts) > MAX_DEPTH:
        raise InputError(f"--set {dotted[:100]}: a key is written like data.samples")
    section: Any = content
    for depth, part in enumerate(parts):
        above = ".".join(parts[:depth])
        key: Any
        if isinstance(section, dict):
            key = next((known for known in section if str(known) == part), part)
            section.setdefault(key, None)
        elif not isinstance(section, list):
            raise InputError(f"--set {dotted}: {above} is a value ({section!r}), not a section")
        elif part in map(str, range(len(section))):
            key = int(part)
        else:
            raise InputError(f"--set {dotted}: {above} is a list of {len(section)}, counted from 0")
        if depth == len(parts) - 1:
            section[key] = value
        elif section[key] is None:
            section[key] = {}
        section = section[key]


def _copy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copy(inner) for key, inner in value.items()}
    return [_copy(inner) for inner in value] if type(value) in (list, tuple) else value


def _laid_over(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    merged = _copy(defaults)
    for key, value in given.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _laid_over(merged[key], value) if both else value
    return dict(merged)


def _paths_in(value: Any) -> Iterator[Path]:
    """Whatever in a value could be a path, also the file of ``model.py:function``."""
    if isinstance(value, str | Path):
        yield from (Path(value), Path(str(value).rpartition(":")[0]))
    elif isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _paths_in(inner)
