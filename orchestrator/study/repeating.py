"""A run's record among its artifacts, and the request to run a study or to repeat a run.

record/study.yaml          the study, with the defaults filled in
record/files/              every file that it names
record/inherited.parquet   the points that it took over from an earlier run
record/record.json         the rest of ``Record``
"""

import copy
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import yaml

from orchestrator import tracking
from orchestrator.data.yaml_files import read_yaml
from orchestrator.errors import InputError
from orchestrator.sections import Study
from orchestrator.settings.files import file_digest
from orchestrator.settings.loading import Overrides, load_study, parse_overrides, study_path
from orchestrator.storage.home import read_versioned, resolve_home
from orchestrator.study.provenance import Commit

RECORD_FORMAT = 1
STUDY_FILE, INHERITED_FILE, RECORD_FILE = "study.yaml", "inherited.parquet", "record.json"


@dataclass(frozen=True)
class Record:
    files: Mapping[str, str]
    """The SHA-256 of each, by its path in the record."""
    simulator: str | None
    """Its fingerprint, which also covers a package or a program that is installed."""
    versions: Mapping[str, str]
    commit: str | None
    inherited_from: str | None = None
    draws: str | None = None
    """What stood for the simulator when the trials were drawn."""
    decisions: str | None = None
    """Their digest, once the run has them."""

    @classmethod
    def read(cls, folder: Path) -> Self:
        stored = read_versioned(folder / RECORD_FILE, RECORD_FORMAT)
        record = cls(**{key: value for key, value in stored.items() if key != "format"})
        for name, content in record.files.items():
            if not (folder / name).is_file() or file_digest(folder / name) != content:
                raise InputError(f"the record in {folder} is damaged: {name} is not as it was run")
        return record

    def write(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        text = json.dumps({"format": RECORD_FORMAT, **asdict(self)}, indent=1)
        (folder / RECORD_FILE).write_text(text, encoding="utf-8")


@dataclass(frozen=True)
class Repeat:
    run_id: str
    folder: Path
    record: Record
    recorded: Study
    """Before any changes."""


@dataclass(frozen=True)
class Request:
    study: Study
    commit: Commit | None
    repeat: Repeat | None = None


def request(
    study: str | Path | Mapping[str, Any] | Study, overrides: Overrides, home: str | Path | None
) -> Request:
    """``study`` may also be a run's id."""
    if isinstance(study, str) and tracking.RUN_ID.fullmatch(study) and not Path(study).exists():
        folder = tracking.fetch_record(resolve_home(home), study)
        repeat = Repeat(study, folder, Record.read(folder), load_study(folder / STUDY_FILE))
        changed = _changed(repeat, overrides) if parse_overrides(overrides) else repeat.recorded
        return Request(changed, Commit.parse(repeat.record.commit), repeat)
    return study_request(study, overrides)


def study_request(study: str | Path | Mapping[str, Any] | Study, overrides: Overrides) -> Request:
    loaded = load_study(study, overrides)
    file = study_path(study) if isinstance(study, str | Path) and Path(study).exists() else None
    return Request(loaded, Commit.of(loaded, file))


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Our reader takes more for a number than PyYAML does, such as 1e3."""
        style = None if data[:1].isalpha() else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)


def as_yaml(content: Mapping[str, Any]) -> str:
    layout: dict[str, Any] = {"sort_keys": False, "default_flow_style": None, "width": 100}
    return str(yaml.dump(dict(content), Dumper=_Dumper, allow_unicode=True, **layout))


def _changed(repeat: Repeat, overrides: Overrides) -> Study:
    """A setting that had its default follows the changes, as it would in the study's own file."""
    content, recorded = read_yaml(repeat.folder / STUDY_FILE), repeat.recorded

    def loaded(trial: dict[str, Any], changes: Overrides = ()) -> Study:
        return load_study(trial, changes, base=repeat.folder)

    for section, key in list(_filled_in(content)):
        trial = copy.deepcopy(content)
        del trial[section][key]
        if not trial[section]:
            del trial[section]
        with suppress(InputError):
            found = loaded(trial)
            if _behaviour(found) == _behaviour(recorded):
                content = trial
    return loaded(content, overrides)


def _behaviour(study: Study) -> tuple[Any, ...]:
    return study.model_dump(), study.simulates_promotion


def _filled_in(content: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The settings that a default may have given. Of the task's, only plain values can be."""
    for section, values in content.items():
        for key, value in values.items() if isinstance(values, dict) else ():
            if section != "task" or (key != "kind" and not isinstance(value, dict | list)):
                yield section, key
