"""A user's function, program or FMU as a simulator. Whatever goes wrong is one point's outcome."""

import contextlib
import os
import secrets
import sys
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from orchestrator.contract.calls import SCENARIO, packed, require_whole
from orchestrator.contract.simulator import RECORD
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.simulators.batches import in_order, split
from orchestrator.simulators.columns import Columns
from orchestrator.simulators.environment import call_environment
from orchestrator.simulators.fmu import Fmu
from orchestrator.simulators.fmu_run import Experiment
from orchestrator.simulators.process import KEEPER, CallFailed, Child, with_tail
from orchestrator.simulators.program import program_digest, run_program
from orchestrator.simulators.results import Wanted
from orchestrator.simulators.settings import Setup, SimulatorSettings
from orchestrator.simulators.user_files import UserFiles, check_syntax, module_digest
from orchestrator.storage.home import digest

_LOAD_S = 300.0  # the least time that imports get, which is no part of a call's
_LONGEST_MESSAGE = 1000

_UNCLEAR_ORDER = (
    "the simulator changed the order of a batch's rows, and some of its outputs have no index to "
    "tell which point they belong to. Return one DataFrame, with the table's index or its inputs."
)

Point = dict[str, Any]
Label = dict[str, str | None]


class UserSimulator:
    def __init__(self, setup: Setup) -> None:
        self._settings = settings = setup.simulator
        self._cases = list(setup.cases)
        self.inputs = (*setup.simulated, *[SCENARIO] * bool(self._cases))
        self._wanted = Wanted.of(setup)
        self.outputs = self._wanted.types
        self.declared = {name: self.outputs[name] for name in self._wanted.declared}
        self.recorder = self
        self.resources = settings.resources
        self.rows_per_call = settings.batch or 1
        self._ranges = setup.simulated
        self._arguments = dict.fromkeys(item.vector or name for name, item in self._ranges.items())
        self._integers = [name for name, item in setup.simulated.items() if item.integer]
        own = [word for word in settings.command or () if isinstance(word, Path)]
        if settings.function and settings.function.file:
            check_syntax(settings.function.file)
            own.append(settings.function.file)
        self._fmu = Fmu.of(setup) if settings.fmu else None
        own += [settings.fmu] if settings.fmu else []
        self._files = UserFiles.read([*own, *setup.files])
        # A process that an earlier run has left on a worker holds that run's imports and data.
        self._token = secrets.token_hex(8)

    @cached_property
    def fingerprint(self) -> str:
        """Found on first use, since a policy must decide where the simulator is not installed."""
        settings, function = self._settings, self._settings.function
        if self._fmu:
            _ = self._experiment  # which checks every name
            code = self._fmu.identity
        elif function is not None:
            code = [str(function), self._installed]
        else:
            command = settings.command or []
            words = [word.name if isinstance(word, Path) else word for word in command]
            code = [*words, settings.format, self._installed]
        cases = [self._cases] * bool(self._cases)
        return digest(code, self._files.digests(), settings.version, self._integers, *cases)

    @cached_property
    def _installed(self) -> str | None:
        """As the driver found it, since its fingerprint reaches the workers with it."""
        return _installed_digest(self._settings)

    @cached_property
    def _experiment(self) -> Experiment:
        assert self._fmu is not None
        return self._fmu.experiment(dict(self._files.entries)[self._fmu.file])

    def check(self, points: pd.DataFrame) -> None:
        require_whole(points, self._ranges.values())
        if self._cases:
            for row in points.index[~points[SCENARIO].isin(range(len(self._cases)))]:
                raise InputError(
                    f"row {row + 1}: {SCENARIO} counts from 0 to {len(self._cases) - 1}"
                )

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        labels = label_directly(self, points).drop(columns=list(self.inputs))
        return labels.assign(**{MESSAGE: labels.get(MESSAGE)})

    def reading(self) -> Columns:
        return Columns(self._wanted)

    def record(self, points: pd.DataFrame) -> pd.DataFrame:
        table = points[list(self.inputs)].astype(float)
        table[self._integers] = table[self._integers].round().astype(int)
        rows, size = table.to_dict("records"), self.rows_per_call
        for row in rows if self._cases else ():
            row |= self._cases[int(row.pop(SCENARIO))]
        variables = call_environment(self._settings)
        key = digest(self._token, variables)
        results = []
        with KEEPER.borrow(key, partial(self._start, variables), self._settings.idle_s) as child:
            for first in range(0, len(rows), size):
                results += self._label(child, rows[first : first + size], self._settings.retries)
        return pd.DataFrame(results, columns=[RECORD, OUTCOME, MESSAGE], dtype=object)

    def _label(self, child: Callable[[], Child], points: list[Point], retries: int) -> list[Label]:
        labels = self._attempt(child(), points)
        if labels is None:
            return self._halved(child, points, retries)
        return self._retried(child, points, labels, retries)

    def _halved(self, child: Callable[[], Child], points: list[Point], retries: int) -> list[Label]:
        """A batch that failed is halved, down to the point that is the cause.

        Each failure costs an import. So where one half passes, the other is halved untried.
        """
        first, second = points[: len(points) // 2], points[len(points) // 2 :]
        labels = self._attempt(child(), first)
        if labels is None:
            return self._halved(child, first, retries) + self._label(child, second, retries)
        rest = self._halved if len(second) > 1 else self._label
        return self._retried(child, first, labels, retries) + rest(child, second, retries)

    def _retried(
        self, child: Callable[[], Child], points: list[Point], labels: list[Label], retries: int
    ) -> list[Label]:
        return [
            self._label(child, [point], retries - 1)[0]
            if retries and label[OUTCOME] != "ok"
            else label
            for point, label in zip(points, labels, strict=True)
        ]

    def _attempt(self, child: Child, points: list[Point]) -> list[Label] | None:
        """One call's labels, or None where a batch failed as a whole.

        Any failure may have left a native engine unusable, so it ends the process.
        """
        try:
            labels = [self._record(result) for result in self._call(child, points)]
        except CallFailed as failure:
            child.close()
            return [self._record(failure)] if len(points) == 1 else None
        if any(label[OUTCOME] != "ok" for label in labels) or child.is_leaking():
            child.close()
        return labels

    def _record(self, result: Any) -> Label:
        try:
            if isinstance(result, CallFailed):
                raise result
            with contextlib.suppress(InputError):  # the reader raises it, once the label is safe
                self._wanted.typed(result)
            return {RECORD: self._wanted.record(result), OUTCOME: "ok", MESSAGE: None}
        except CallFailed as failure:
            message = str(failure)[:_LONGEST_MESSAGE].encode(errors="replace").decode()
            return {OUTCOME: failure.outcome, MESSAGE: message}

    def _call(self, child: Child, points: list[Point]) -> list[Any]:
        """A table has a column for each element of a vector, and all else gets it whole."""
        settings, single = self._settings, self._settings.batch is None
        as_table = settings.format == "csv" if settings.command else bool(self._fmu or not single)
        given = points if as_table else [packed(self._ranges.values(), row) for row in points]
        unclear = False
        if settings.command:
            result = run_program(child, settings, self._files, given, list(self.outputs))
        elif self._fmu:
            result = _with_log(child, "fmu", given[0], timeout_s=settings.timeout_s)
        else:
            request = ("point", given[0]) if single else ("table", given)
            try:
                answer = child.call(*request, timeout_s=settings.timeout_s)
            finally:
                sys.stderr.write(child.printed)
            result, unclear = (answer, False) if single else answer
            result = child.redact(result)
        if single:
            return [result]
        if unclear:
            raise InputError(_UNCLEAR_ORDER)
        rows = split(result, len(points), self.outputs, unboxed=bool(settings.command))
        return in_order(rows, points)

    def _start(self, variables: dict[str, str]) -> Child:
        """No point is to blame for a function that cannot be loaded, so that stops the run."""
        settings, function, fmu = self._settings, self._settings.function, self._fmu
        is_carried = settings.command and isinstance(settings.command[0], Path)
        if not is_carried and _installed_digest(settings) != self._installed:
            raise InputError(
                f"the simulator {function or (settings.command or [])[0]} on {os.uname().nodename} "
                "is not the one with which the run began, and their labels must not mix. "
                "Install the same one on every node, and run again."
            )
        new_child = partial(Child, self._files, variables, settings.secret_names)
        request: tuple[Any, ...]
        if fmu:
            request = ("load_fmu", self._experiment)
        elif function:
            code = (function.file and function.file.name, function.module, function.name)
            path = [str(Path(entry).absolute()) for entry in sys.path] if function.module else []
            inputs = None if settings.batch else [*self._arguments, *next(iter(self._cases), ())]
            request = ("load", code, path, inputs, list(self.outputs))
        else:
            return new_child()
        call = _with_log if fmu else Child.call
        for _ in range(settings.retries + 1):
            child = new_child()
            try:
                call(child, *request, timeout_s=max(settings.timeout_s, _LOAD_S))
            except CallFailed as failure:
                child.close()
                cause = failure
            else:
                sys.stderr.write(child.printed)
                return child
        raise InputError(f"the simulator {fmu.file if fmu else function} cannot be loaded: {cause}")


def _installed_digest(settings: SimulatorSettings) -> str | None:
    """Of the code that does not travel with the study's files."""
    if settings.command:
        return program_digest(settings.command[0])
    module = settings.function and settings.function.module
    return module_digest(module) if module else None


def _with_log(child: Child, method: str, *arguments: Any, timeout_s: float) -> Any:
    """An FMU returns only a status, and gives the cause in its log."""
    try:
        return child.call(method, *arguments, timeout_s=timeout_s)
    except CallFailed as failure:
        if not child.alive:  # the message has the log already
            raise
        raise CallFailed(with_tail(str(failure), child.printed)) from None
