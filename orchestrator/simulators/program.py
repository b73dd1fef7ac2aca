"""One call of an external program: write its input, run it, and read its output."""

import csv
import io
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from orchestrator.data.credentials import STAND_IN, Redactor
from orchestrator.data.features import output_of
from orchestrator.data.tables import read_table
from orchestrator.errors import InputError
from orchestrator.processes import ending
from orchestrator.settings.files import file_digest
from orchestrator.simulators.child import STDOUT_BYTES
from orchestrator.simulators.printed import last_json
from orchestrator.simulators.process import CallFailed, Child, with_tail
from orchestrator.simulators.settings import SimulatorSettings
from orchestrator.simulators.user_files import UserFiles

_PYTHON = "{python}"
_LOG_CHARACTERS = 10_000  # of standard output, from which a message takes its end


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
        files.unpack(folder / "work")
        if settings.format == "csv":
            given.write_text(_as_csv(points), encoding="utf-8")
        else:
            given.write_text(json.dumps(points[0] if single else points) + "\n", encoding="utf-8")
        arguments = _arguments(command, folder / "work", given, written, child.variables)
        status, stdout, cut = child.call(
            "run", arguments, folder / "work", given, timeout_s=settings.timeout_s
        )
        content = stdout = _redacted(stdout, child.redact)
        try:
            if status:
                raise CallFailed(ending(status))
            if any("{output}" in str(word) for word in command):
                if not written.is_file():
                    raise CallFailed("it did not write {output}")
                content = _redacted(written.read_bytes(), child.redact)
            elif cut and settings.format == "csv":
                raise CallFailed(f"it printed over {STDOUT_BYTES >> 20} MiB. Write to {{output}}")
            if settings.format == "json":
                result = last_json(_text(content), outputs)
            else:
                result = _rows(content, folder / "result.csv")
            return _only_row(result, outputs, settings.format == "csv") if single else result
        except CallFailed as failure:
            log = child.printed or _text(stdout)[-_LOG_CHARACTERS:]
            raise CallFailed(with_tail(str(failure), log)) from None


def _only_row(result: Any, outputs: Sequence[str], is_table: bool) -> Any:
    """A point's result may be a table of one row, as R writes a data frame."""
    first = result[0] if isinstance(result, list) and result else None
    if not (isinstance(first, dict) and (is_table or set(map(output_of, first)) & set(outputs))):
        return result
    if len(result) > 1:
        raise CallFailed(f"it wrote {len(result)} rows for one point")
    return first


def _arguments(
    command: list[str | Path], work: Path, given: Path, written: Path, secrets: Mapping[str, str]
) -> list[str]:
    stand_ins = {"{input}": given, "{output}": written, _PYTHON: sys.executable}
    pattern = "|".join([STAND_IN.pattern, *map(re.escape, stand_ins)])

    def filled(found: re.Match[str]) -> str:
        return secrets[found[1]] if found[1] else str(stand_ins[found[0]])

    words = [
        str(work / word.name) if isinstance(word, Path) else re.sub(pattern, filled, word)
        for word in command
    ]
    return words if isinstance(command[0], Path) else [_installed(words[0]), *words[1:]]


def _as_csv(points: list[dict[str, float]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(points[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(points)
    return text.getvalue()


def _text(content: bytes) -> str:
    return content.decode(json.detect_encoding(content), errors="replace")


def _redacted(content: bytes, redact: Redactor) -> bytes:
    """Before it is read, since a message may quote any part of it. A code page's bytes stay."""
    if not json.detect_encoding(content).startswith("utf-8"):
        return bytes(redact(_text(content)).encode("utf-16"))
    return bytes(redact(content.decode(errors="surrogateescape")).encode(errors="surrogateescape"))


def _rows(content: bytes, path: Path) -> list[dict[Any, Any]]:
    path.write_bytes(content)
    try:
        table = read_table(path)
    except InputError as error:
        raise CallFailed(str(error).replace(str(path), "its output")) from error
    return table.astype(object).where(table.notna(), None).to_dict("records")
