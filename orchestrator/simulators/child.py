"""The process that runs a user's simulator, so that a hang or a crash takes nothing else along.

It needs only the standard library, so that it starts at once. It answers
each request with ``(True, value)`` or ``(False, message)``.
"""

import contextlib
import faulthandler
import importlib
import importlib.util
import inspect
import itertools
import operator
import os
import subprocess
import sys
import traceback
from collections.abc import Callable, Collection, Iterator, Set
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

_SPARE_VALUES = 5000  # a point, of each output that the study does not name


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


def plain(value: Any, room: Iterator[Any] | None = None) -> Any:
    """Built-in values only. Each takes an item of ``room``, which must not run out."""
    if room is not None:
        next(room)
    if type(value) in (float, int, bool, str):
        return value
    value = _fields(value)
    if hasattr(value, "keys"):
        entries = {str(key): plain(item, room) for key, item in _entries(value)}
        if len(entries) < len(value.keys()):
            raise ValueError("a mapping among the outputs has the same key twice")
        return entries
    if hasattr(value, "tolist"):
        if room is not None and getattr(value, "size", 0) > operator.length_hint(room):
            raise StopIteration
        value = value.tolist()
    value = getattr(value, "value", value)  # an enum's member
    if isinstance(value, Collection) and not isinstance(value, str | bytes | Set):
        return [plain(item, room) for item in value]
    if value is None or type(value).__name__ == "NAType":
        return None
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    return float(value)


def _fields(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return value._asdict()
    if hasattr(value, "__dataclass_fields__"):
        return {name: getattr(value, name) for name in value.__dataclass_fields__}
    return value


def _entries(value: Any) -> Any:
    return value.items() if hasattr(value, "items") else ((key, value[key]) for key in value.keys())  # noqa: SIM118


def _column(values: Any, room: Iterator[Any] | None = None) -> Any:
    """One value for each point. The index of a Series or a DataFrame counts the points."""
    if hasattr(values, "iloc"):
        return plain(list(values) if values.ndim == 1 else values.to_dict("records"), room)
    if hasattr(values, "keys"):
        return {str(key): _column(part, room) for key, part in _entries(values)}
    return plain(values, room)


def _result(value: Any, wanted: list[str], convert: Callable[..., Any], points: int = 1) -> Any:
    """Of an entry that is not wanted, and is large or no plain value, only the name is kept."""
    if not hasattr(value := _fields(value), "keys"):
        return convert(value)
    result: dict[str, Any] = {}
    for key, item in _entries(value):
        if (name := str(key)).partition("[")[0] in wanted:
            result[name] = convert(item)
        else:
            result[name] = None
            with contextlib.suppress(Exception):
                result[name] = convert(item, itertools.repeat(None, _SPARE_VALUES * points))
    return result


class Server:
    def __init__(self, folder: Path) -> None:
        self.folder = self.working_folder = folder

    def load(
        self, code: tuple[Any, ...], path: list[str], inputs: list[str] | None, outputs: list[str]
    ) -> None:
        """``inputs`` is None for a function that takes a table."""
        file, module, name = code
        sys.path[:] = [str(self.folder), *path, *sys.path]
        self.function = load_function(file and self.folder / file, module, name)
        self.outputs = outputs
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

    def load_fmu(self, script: Path, *arguments: Any) -> None:
        self.function = load_function(script, None, "Runs")(*arguments)

    def fmu(self, point: dict[str, float]) -> Any:
        return self.function(**point)

    def enter(self) -> None:
        """Every call starts where the import ended, wherever an engine went in the last one."""
        os.chdir(self.working_folder if self.working_folder.is_dir() else self.folder)

    def point(self, point: dict[str, float]) -> Any:
        return _result(self.function(**point), self.outputs, plain)

    def table(self, points: list[dict[str, float]]) -> Any:
        result = _fields(self.function(sys.modules["pandas"].DataFrame(points)))
        if isinstance(result, list | tuple) or getattr(result, "ndim", 0) == 1:  # a Series too
            return [_result(row, self.outputs, plain) for row in result]
        return _result(result, self.outputs, _column, len(points))

    def run(self, arguments: list[str], folder: Path, stdin: Path, stdout: Path) -> int:
        with stdin.open("rb") as source, stdout.open("wb") as sink:
            return subprocess.call(arguments, cwd=folder, stdin=source, stdout=sink)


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
