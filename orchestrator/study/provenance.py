"""Where a study's code came from: its git commit, and the packages that it runs on."""

import ast
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import packages_distributions, version
from pathlib import Path
from typing import Any, Self

from orchestrator.sections import Study
from orchestrator.settings.files import dump_with_files, files_of
from orchestrator.settings.registry import task_class
from orchestrator.storage.job import current_job

# For a job or a sweep's member, whose files are not where the commit can be seen.
COMMIT_VARIABLE = "ORCHESTRATOR_COMMIT"

_OURS = "grid-orchestrator"
_STACK = (
    *(_OURS, "numpy", "scipy", "pandas", "numba", "scikit-learn", "pyomo", "highspy"),
    *("pandapower", "optuna", "ray", "mlflow"),
)
_DIRTY = "-dirty"
_GIT_S = 5.0


@dataclass(frozen=True)
class Commit:
    hash: str
    dirty: bool
    """Whether any of the study's files differs from it, or is not in it."""

    def __str__(self) -> str:
        return self.hash + _DIRTY * self.dirty

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        return cls(text.removesuffix(_DIRTY), text.endswith(_DIRTY)) if text else None

    @classmethod
    def of(cls, study: Study, file: Path | None) -> Self | None:
        """Of the repository that holds the study's file, or else the first file that it names."""
        if COMMIT_VARIABLE in os.environ:
            return cls.parse(os.environ[COMMIT_VARIABLE])
        if not (files := [*([file.resolve()] if file else []), *files_of(study.task)]):
            return None
        with suppress(OSError, subprocess.SubprocessError):  # no git, or no repository
            root, head = _git(files[0].parent, "rev-parse", "--show-toplevel", "HEAD").splitlines()
            inside = [path for path in files if path.is_relative_to(root)]
            changes = _git(Path(root), "status", "--porcelain", "--ignored", "-uall", "--", *inside)
            return cls(head, bool(changes) or len(inside) < len(files))
        return None


def _git(folder: Path, *words: str | Path) -> str:
    command = ["git", "--no-optional-locks", "--literal-pathspecs", *words]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=_GIT_S)
    return os.fsdecode(done.stdout)


def stack_versions() -> dict[str, str]:
    return {"python": sys.version.split()[0], **{name: version(name) for name in _STACK}}


def imported_versions(study: Study) -> dict[str, str]:
    """Of the packages that the study's own code imports, by their names for pip."""
    files = files_of(study.task)
    modules = {task_class(study.task.kind).Settings.__module__}
    modules |= set(_named_modules(dump_with_files(study.task, str)))
    modules |= {name for path in files if path.suffix.lower() == ".py" for name in _imports(path)}
    tops = {name.partition(".")[0] for name in modules} - {path.stem for path in files}
    tops -= {*sys.stdlib_module_names, "orchestrator", "orchestrator_tasks"}
    providers = packages_distributions() if tops else {}  # which reads every installed package
    names = {name for top in tops for name in providers.get(top, ())}
    return {name: version(name) for name in sorted(names)}


def requirements(imported: Mapping[str, str]) -> list[str]:
    """For a model. An index of packages has no local builds, such as ``2.1+cpu``."""
    pins = {_OURS: version(_OURS), **imported}
    return [f"{name}=={number.partition('+')[0]}" for name, number in pins.items()]


def provenance_tags(versions: Mapping[str, str], commit: Commit | None) -> dict[str, str | None]:
    job = current_job()
    return {
        "ray.job_id": job.id if job else None,
        "mlflow.source.git.commit": commit.hash if commit else None,
        "git.dirty": str(commit.dirty).lower() if commit else None,
        **{f"version.{name}": number for name, number in versions.items()},
    }


def _named_modules(settings: Any) -> Iterator[str]:
    """An installed function's, and FMPy for an FMU."""
    for key, value in settings.items() if isinstance(settings, dict) else ():
        if key in ("module", "fmu") and isinstance(value, str):
            yield value if key == "module" else "fmpy"
        yield from _named_modules(value)


def _imports(path: Path) -> Iterable[str]:
    """Also those inside functions, and those of ``import_module`` with a plain name."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # a script for another Python
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module=str(module), level=0):
                yield module
            case ast.Call(func=function, args=[ast.Constant(value=str(module)), *_]):
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    yield module
