"""The command that writes a study to start from."""

import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import Home
from orchestrator.cli.terminal import printable
from orchestrator.errors import InputError

_FILES = ("study.yaml", "simulator.py", "instances.csv")


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It is created if need be.")],
    home: Home = None,
) -> None:
    """Write a working study with its own simulator, to edit.

    No file is ever overwritten.
    """
    folder = folder.expanduser()
    blocking = next(path for path in (folder, *folder.parents) if path.exists())
    if not blocking.is_dir():
        raise InputError(f"cannot write a study to {folder}: {blocking} is a file")
    if taken := [n for n in _FILES if (folder / n).exists() or (folder / n).is_symlink()]:
        raise InputError(
            f"{folder} already has {', '.join(taken)}. Nothing was written; choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        template = files("orchestrator.cli") / "templates" / f"{name}.template"
        with (folder / name).open("xb") as file:
            file.write(template.read_bytes())
    study, instances, result, decisions = (
        shlex.quote(str(folder / name))
        for name in ("study.yaml", "instances.csv", "result", "decisions.csv")
    )
    lines = (
        f"Wrote {', '.join(_FILES)} to {folder}. Run it as it is, then make it yours:",
        "",
        f"  orchestrator run {study} --out {result}",
        f"  orchestrator decide {result} --instances {instances} --out {decisions} --verify",
    )
    print(*map(printable, lines), sep="\n")
