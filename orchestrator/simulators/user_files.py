"""The user's files, held by content so that they reach workers that share no disk."""

import hashlib
import importlib.util
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from orchestrator.errors import InputError


@dataclass(frozen=True)
class UserFiles:
    """Name and content. Unpacked, they lie side by side."""

    entries: tuple[tuple[str, bytes], ...]

    @classmethod
    def read(cls, paths: Iterable[Path]) -> Self:
        found: dict[str, Path] = {}
        for path in paths:
            if found.setdefault(path.name, path) != path:
                raise InputError(
                    f"{found[path.name]} and {path} have the same name, and the task's files are "
                    "put into one folder. Rename one."
                )
        return cls(tuple((name, path.read_bytes()) for name, path in sorted(found.items())))

    def digests(self) -> dict[str, str]:
        return {name: hashlib.sha256(content).hexdigest() for name, content in self.entries}

    def unpack(self, folder: Path) -> None:
        """Any of them may be run, since servers and archives lose a policy's file modes."""
        folder.mkdir(exist_ok=True)
        for name, content in self.entries:
            (folder / name).write_bytes(content)
            (folder / name).chmod(0o700)


def check_syntax(path: Path) -> None:
    try:
        compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        line = f", line {error.lineno}" if getattr(error, "lineno", None) else ""  # type: ignore[union-attr]
        raise InputError(f"{path}{line}: {getattr(error, 'msg', error)}") from error


def module_digest(module: str) -> str:
    """A hash of the Python files of the whole package that holds a module, without importing it."""
    package = module.partition(".")[0]
    spec = importlib.util.find_spec(package)
    if spec is None:
        raise InputError(
            f"the module {package!r} is not installed. For a file, write {package}.py:function."
        )
    files = {Path(spec.origin)} if spec.origin and spec.has_location else set()
    files |= {f for at in spec.submodule_search_locations or () for f in Path(at).rglob("*.py")}
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()
