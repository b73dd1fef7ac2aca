"""What a home knows of a study's earlier runs: its files, its simulators and its held-out rows."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock

from orchestrator.contract.held_out import HeldOut, row_keys
from orchestrator.contract.task import Task
from orchestrator.labelling.labeller import label_folders
from orchestrator.sections import Study
from orchestrator.settings.files import file_digest, files_of
from orchestrator.storage.home import digest, read_versioned, replacing

STUDY_RECORD_FORMAT = 1
_ROWS_KEPT = 64  # of a certification, to know its period again


@dataclass
class StudyRecord:
    files: dict[str, str] = field(default_factory=dict)
    """By the hash of its content, where each file that a policy has a copy of came from."""
    simulators: list[str] = field(default_factory=list)
    held_out: dict[str, list[int]] = field(default_factory=dict)
    """For each draw of trials, the oldest first: the keys of some held-out rows that it judged."""
    study: str = ""
    labels: list[str] = field(default_factory=list)
    """The folders of labels that its runs have used. Earlier releases noted neither of these."""


def read_record(home: Path, study: str) -> StudyRecord:
    return _read(path) if (path := _path(home, study)).exists() else StudyRecord()


def all_records(home: Path) -> list[StudyRecord]:
    return [_read(path) for path in sorted(home.glob("studies/*.json"))]


def _read(path: Path) -> StudyRecord:
    stored = read_versioned(path, STUDY_RECORD_FORMAT)
    return StudyRecord(**{key: value for key, value in stored.items() if key != "format"})


def note_run(
    home: Path, study: Study, task: Task, simulator_id: str | None, own_files: bool
) -> None:
    """A repeated run has copies in place of the user's ``own_files``."""
    with _changing(home, study.name) as record:
        if own_files:
            record.files |= {file_digest(path): str(path) for path in files_of(study.task)}
        if task.simulator:
            folders = label_folders(home, study.task.kind, task.simulator)
            record.labels = sorted({*record.labels, *(folder.name for folder in folders)})
        record.study = study.name
        if simulator_id and simulator_id not in record.simulators:
            record.simulators.append(simulator_id)


def note_held_out(home: Path, study: str, key: str, held: HeldOut, rows: pd.DataFrame) -> int:
    """Returns how many runs before this one were judged on some of the same period."""
    own = row_keys(rows[list(held.rows)][held.contains(rows)])[:_ROWS_KEPT]
    with _changing(home, study) as record:
        record.held_out.setdefault(key, own.tolist())
        earlier = list(record.held_out.values())[: list(record.held_out).index(key)]
    period = row_keys(held.rows)
    return sum(bool(np.isin(np.array(keys, np.uint64), period).any()) for keys in earlier)


def _path(home: Path, study: str) -> Path:
    return home / "studies" / f"{digest(study)}.json"


@contextmanager
def _changing(home: Path, study: str) -> Iterator[StudyRecord]:
    path = _path(home, study)
    path.parent.mkdir(exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        yield (record := read_record(home, study))
        with replacing(path) as temporary:
            temporary.write_text(json.dumps({"format": STUDY_RECORD_FORMAT, **asdict(record)}))
