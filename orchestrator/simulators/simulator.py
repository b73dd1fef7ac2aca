"""A user's function, program or FMU as a simulator. Whatever goes wrong is one point's outcome."""

import contextlib
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from orchestrator.contract.calls import SCENARIO, packed, require_whole
from orchestrator.contract.simulator import RECORD
from orchestrator.data.features import MESSAGE, OUTCOME
from orchestrator.errors import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.simulators.columns import Columns
from orchestrator.simulators.fmu import Fmu
from orchestrator.simulators.process import KEEPER, CallFailed, Child, with_tail
from orchestrator.simulators.program import program_digest, run_program
from orchestrator.simulators.results import Wanted, split
from orchestrator.simulators.settings import Setup
from orchestrator.simulators.user_files import UserFiles, check_syntax, module_digest
from orchestrator.storage.home import digest

_LOAD_S = 300.0  # the least time that imports get, which is no part of a call's
_LONGEST_MESSAGE = 1000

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

    @cached_property
    def fingerprint(self) -> str:
        """Found on first use, since a policy must decide where the simulator is not installed."""
        settings, function = self._settings, self._settings.function
        if self._fmu:
            self._fmu.check(next(one[1] for one in self._files.entries if one[0] == self._fmu.file))
            code = self._fmu.experiment
        elif function is not None:
            code = [str(function), function.module and module_digest(function.module)]
        else:
            command = settings.command or []
            words = [word.name if isinstance(word, Path) else word for word in command]
            code = [*words, settings.format, program_digest(command[0])]
        cases = [self._cases] * bool(self._cases)
        return digest(code, self._files.digests(), settings.version, self._integers, *cases)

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
        rows = [packed(self._ranges.values(), row) for row in rows]
        for row in rows if self._cases else ():
            row |= self._cases[int(row.pop(SCENARIO))]
        asked = [list(self.outputs), self._wanted.sources]
        key = digest(self.fingerprint, self.inputs, asked, self._settings.batch)
        results = []
        with KEEPER.borrow(key, self._start, self._settings.idle_s) as child:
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
        if any(label[OUTCOME] != "ok" for label in labels):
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
        settings, single = self._settings, self._settings.batch is None
        if settings.command:
            result = run_program(child, settings, self._files, points, list(self.outputs))
        elif self._fmu:
            result = _with_log(child, "fmu", points[0], timeout_s=settings.timeout_s)
        else:
            request = ("point", points[0]) if single else ("table", points)
            try:
                result = child.call(*request, timeout_s=settings.timeout_s)
            finally:
                sys.stderr.write(child.printed)
        return [result] if single else split(result, len(points), self.outputs)

    def _start(self) -> Child:
        """No point is to blame for a function that cannot be loaded, so that stops the run."""
        settings, function, fmu = self._settings, self._settings.function, self._fmu
        request: tuple[Any, ...]
        if fmu:
            run = (fmu.file, fmu.sets, list(fmu.reads.values()), fmu.stop_s, fmu.step_s)
            request = ("load_fmu", Path(__file__).with_name("fmu_run.py"), *run)
        elif function:
            code = (function.file and function.file.name, function.module, function.name)
            path = [str(Path(entry).absolute()) for entry in sys.path] if function.module else []
            inputs = None if settings.batch else [*self._arguments, *next(iter(self._cases), ())]
            request = ("load", code, path, inputs, list(self.outputs))
        else:
            return Child(self._files)
        call = _with_log if fmu else Child.call
        for _ in range(settings.retries + 1):
            child = Child(self._files)
            try:
                call(child, *request, timeout_s=max(settings.timeout_s, _LOAD_S))
            except CallFailed as failure:
                child.close()
                cause = failure
            else:
                sys.stderr.write(child.printed)
                return child
        raise InputError(f"the simulator {fmu.file if fmu else function} cannot be loaded: {cause}")


def _with_log(child: Child, method: str, *arguments: Any, timeout_s: float) -> Any:
    """An FMU returns only a status, and gives the cause in its log."""
    try:
        return child.call(method, *arguments, timeout_s=timeout_s)
    except CallFailed as failure:
        if not child.alive:  # the message has the log already
            raise
        raise CallFailed(with_tail(str(failure), child.printed)) from None
