"""The process that runs a user's simulator, so that a hang or a crash takes nothing else along.

It needs only the standard library, so that it starts at once. It answers
each request with ``(True, value)`` or ``(False, message)``.
"""

import contextlib
import faulthandler
import importlib
import importlib.util
import inspect
import os
import select
import subprocess
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from orchestrator.simulators.returned import Batch, outputs, plain
from orchestrator.simulators.tail import Tail

STDOUT_BYTES = 64 << 20  # of a program's standard output, which may hold a batch's results
_POLL_S = 0.005  # between two looks at whether a silent program has ended


def load_function(file: Path | None, module: str | None, name: str) -> Callable[..., Any]:
    """A file's folder must be on ``sys.path``, for what the file imports."""
    if file is None:
        loaded = importlib.import_module(str(module))
    else:
        # Under its own name, unless that would hide a module that is in use.
        alias = file.stem if file.stem not in sys.modules else f"_user_{file.stem}"
        loader = importlib.machinery.SourceFileLoader(alias, str(file))
        spec = importlib.machinery.ModuleSpec(alias, loader, origin=str(file))
        spec.has_location = True
        loaded = sys.modules[alias] = importlib.util.module_from_spec(spec)
        loader.exec_module(loaded)
    if not callable(function := getattr(loaded, name, None)):
        raise LookupError(f"there is no function {name!r}")
    return function  # type: ignore[no-any-return]


def describe(error: BaseException, folder: Path) -> str:
    """An exception, with the last line of the user's files that it passed through."""
    text = f"{type(error).__name__}: {error}".replace(f"{folder}{os.sep}", "")
    frames = traceback.extract_tb(error.__traceback__)
    if own := [frame for frame in frames if Path(frame.filename).parent == folder]:
        text += f" ({Path(own[-1].filename).name}, line {own[-1].lineno})"
    if isinstance(error, ModuleNotFoundError | FileNotFoundError):
        text += ". If it is a file of yours, list it under task.files and use its bare name."
    return text


class Server:
    def __init__(self, folder: Path) -> None:
        self.folder = self.working_folder = folder

    def load(
        self, code: tuple[Any, ...], path: list[str], inputs: list[str] | None, wanted: list[str]
    ) -> None:
        """``inputs`` is None for a function that takes a table."""
        file, module, name = code
        sys.path[:] = [str(self.folder), *path, *sys.path]
        self.function = load_function(file and self.folder / file, module, name)
        self.wanted = wanted
        with contextlib.suppress(FileNotFoundError):  # it may have been a temporary one
            self.working_folder = Path.cwd()
        if inputs is None:
            importlib.import_module("pandas")  # here, where it counts against no call's time
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # compiled functions need not have one
            return
        try:
            signature.bind(None) if inputs is None else signature.bind(**dict.fromkeys(inputs))
        except TypeError as error:
            given = "one table" if inputs is None else f"the keyword arguments {', '.join(inputs)}"
            raise TypeError(f"it is called with {given}: {error}") from None

    def load_fmu(self, experiment: Any) -> None:
        from orchestrator.simulators.fmu_run import Runs

        self.function = Runs(experiment)

    def fmu(self, point: dict[str, float]) -> Any:
        return self.function(point)

    def enter(self) -> None:
        """Every call starts where the import ended, wherever an engine went in the last one."""
        os.chdir(self.working_folder if self.working_folder.is_dir() else self.folder)

    def point(self, point: dict[str, float]) -> Any:
        return outputs(self.function(**point), self.wanted, plain)

    def table(self, points: list[dict[str, float]]) -> Any:
        return Batch(sys.modules["pandas"].DataFrame(points)).answer(self.function, self.wanted)

    def run(self, arguments: list[str], folder: Path, stdin: Path) -> tuple[int, bytes, bool]:
        """Its exit status, the end of its standard output, and whether there was more."""
        with stdin.open("rb") as source, Tail(STDOUT_BYTES) as stdout:
            program = subprocess.Popen(arguments, cwd=folder, stdin=source, stdout=stdout.sink)
            while program.poll() is None:  # what it leaves running may keep the pipe open
                select.select([stdout], [], [], _POLL_S)
                stdout.read()
            return program.returncode, *stdout.take()


def main() -> None:
    requests = int(sys.argv.pop())
    os.set_inheritable(requests, False)
    faulthandler.enable(all_threads=False)
    connection, server = Connection(requests), Server(Path.cwd())
    while True:
        try:
            method, arguments = connection.recv()
        except EOFError:
            return
        try:
            server.enter()
            reply = (True, getattr(server, method)(*arguments))
        except Exception as error:
            reply = (False, describe(error, server.folder))
        except SystemExit as stop:
            reply = (False, f"it called sys.exit({stop.code!r})")
        connection.send(reply)


if __name__ == "__main__":
    main()
