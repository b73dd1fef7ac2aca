"""One call of an external program: write its input, run it, and read its output."""

import csv
import io
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from orchestrator.data.features import output_of
from orchestrator.data.tables import read_table
from orchestrator.errors import InputError
from orchestrator.settings.files import file_digest
from orchestrator.simulators.process import CallFailed, Child, ending, with_tail
from orchestrator.simulators.settings import SimulatorSettings
from orchestrator.simulators.user_files import UserFiles

_PYTHON = "{python}"


def program_digest(program: str | Path) -> str:
    """A hash of an installed program. One of the user's own files is hashed with the others."""
    if isinstance(program, Path):
        if not program.stat().st_mode & 0o100:
            raise InputError(f"{program} is not executable. Allow it with chmod +x.")
        return ""
    return "" if program == _PYTHON else file_digest(Path(_installed(program)))


def _installed(program: str) -> str:
    found = shutil.which(Path(program).expanduser())
    if found is None:
        raise InputError(
            f"task.simulator.command: there is no program {program!r}. "
            f"For one beside the study file, write ./{Path(program).name}"
        )
    return str(Path(found).absolute())


def run_program(
    child: Child,
    settings: SimulatorSettings,
    files: UserFiles,
    points: list[dict[str, float]],
    outputs: Sequence[str],
) -> Any:
    """What the program answered. Each call has a new folder, so it meets no earlier output."""
    command, single = settings.command or [], settings.batch is None
    with tempfile.TemporaryDirectory(dir=child.scratch, ignore_cleanup_errors=True) as temporary:
        folder = Path(temporary)
        given, written = (folder / f"{name}.{settings.format}" for name in ("input", "output"))
        stdout = folder / "stdout"
        files.unpack(folder / "work")
        if settings.format == "csv":
            given.write_text(_as_csv(points), encoding="utf-8")
        else:
            given.write_text(json.dumps(points[0] if single else points) + "\n", encoding="utf-8")
        arguments = _arguments(command, folder / "work", given, written)
        status = child.call(
            "run", arguments, folder / "work", given, stdout, timeout_s=settings.timeout_s
        )
        try:
            if status:
                raise CallFailed(ending(status))
            source = written if any("{output}" in str(word) for word in command) else stdout
            if not source.is_file():
                raise CallFailed("it did not write {output}")
            if settings.format == "json":
                return last_json(_text(source), outputs)
            rows = _rows(source)
            return rows[0] if single and len(rows) == 1 else rows
        except CallFailed as failure:
            raise CallFailed(with_tail(str(failure), child.printed or _text(stdout))) from None


def _arguments(command: list[str | Path], work: Path, given: Path, written: Path) -> list[str]:
    stand_ins = {"{input}": given, "{output}": written, _PYTHON: sys.executable}
    pattern = "|".join(map(re.escape, stand_ins))
    words = [
        str(work / word.name)
        if isinstance(word, Path)
        else re.sub(pattern, lambda found: str(stand_ins[found[0]]), word)
        for word in command
    ]
    return words if isinstance(command[0], Path) else [_installed(words[0]), *words[1:]]


def _as_csv(points: list[dict[str, float]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(points[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(points)
    return text.getvalue()


def _text(path: Path) -> str:
    content = path.read_bytes()
    return content.decode(json.detect_encoding(content), errors="replace")


def _rows(path: Path) -> list[dict[Any, Any]]:
    try:
        table = read_table(path)
    except InputError as error:
        raise CallFailed(str(error).replace(str(path), "its output")) from error
    return table.astype(object).where(table.notna(), None).to_dict("records")


def last_json(text: str, outputs: Sequence[str]) -> Any:
    """The result among whatever else was printed: the last JSON value that names an output.

    >>> last_json('[1/2] solving\\n{"ok": true}\\n{"log": "done"}', ["ok"])
    {'ok': True}
    """
    try:
        return json.loads(text)
    except ValueError:
        pass
    decoder, result, end = json.JSONDecoder(), None, 0
    for start in re.finditer(r'(?:\[\s*)?\{\s*"', text):
        if start.start() >= end:
            try:
                value, end = decoder.raw_decode(text, start.start())
            except ValueError:
                continue
            first = value[0] if isinstance(value, list) else value
            if any(output_of(name) in outputs for name in first):
                result = value
    if result is None:
        raise CallFailed(f"its output holds no JSON object with {', '.join(outputs)}")
    return result
