"""Runs of an FMU, through FMPy, in the simulator's process."""

import contextlib
import ctypes
import math
import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from orchestrator.processes import ending
from orchestrator.simulators.fmu_instance import Instance
from orchestrator.simulators.fmu_variables import Slot

STATISTICS = ("final", "min", "max", "trace")
TIME, FINISHED = "time", "finished"  # can be read from any FMU
_SPARE_OUTPUTS = 500  # of the FMU's own, which are recorded though the study does not name them
_SAME_TIME = 1e-6  # of a step
_FMPY_TOLERANCE = 1e-9  # relative, within which it takes the stop time as reached


@dataclass(frozen=True)
class Experiment:
    file: str
    sets: Mapping[str, Slot]
    """Where each input goes."""
    reads: Mapping[str, Slot | list[Slot]]
    """The numbers behind each name that is read."""
    traced: frozenset[str]
    start_s: float
    stop_s: float
    step_s: float


class FmuFailed(Exception):
    pass


class Runs:
    """The binary is loaded once, and each run has a fork of this process.

    So a run inherits no global variable and no leak, and is its process's only instance.
    """

    def __init__(self, experiment: Experiment) -> None:
        import fmpy.simulation

        self._experiment = experiment
        self._folder = fmpy.extract(experiment.file, Path.cwd().with_name("fmu"))
        self._model = model = fmpy.read_model_description(self._folder, validate=False)
        own = [variable.name for variable in model.modelVariables if variable.causality == "output"]
        slots = [
            found if isinstance(found, list) else [found] for found in experiment.reads.values()
        ]
        self._recorded = {*own[:_SPARE_OUTPUTS], *(s.variable for some in slots for s in some)}
        steps = math.floor((experiment.stop_s - experiment.start_s) / experiment.step_s + 1e-9)
        self._times_s = experiment.start_s + experiment.step_s * np.arange(steps + 1)
        if model.coSimulation is None:
            import fmpy.sundials  # here, and not in each run
        # A binary that cannot be loaded is no point's fault.
        self._early_inputs = _forked(lambda: self._instance().takes_inputs_early(self._values({})))
        if _forked(self._load):
            self._load()

    def __call__(self, point: Mapping[str, float]) -> Any:
        return _forked(lambda: self._result(point))

    def _load(self) -> bool:
        """Whether a fork can use it. One that has started threads is loaded by each run."""
        import fmpy

        platform = fmpy.platform_tuple if self._model.fmiVersion >= "3" else fmpy.platform
        interface = self._model.coSimulation or self._model.modelExchange
        folder, before = (
            Path(self._folder, "binaries", platform),
            psutil.Process().num_threads(),
        )
        with contextlib.chdir(folder):  # as FMPy does, for the libraries beside it
            ctypes.CDLL(str(folder / f"{interface.modelIdentifier}{fmpy.sharedLibraryExtension}"))
        return bool(psutil.Process().num_threads() <= before)

    def _instance(self) -> Instance:
        return Instance(self._folder, self._model)

    def _values(self, point: Mapping[str, float]) -> dict[str, Any]:
        """By variable. What the point does not set keeps its start value."""
        variables = {variable.name: variable for variable in self._model.modelVariables}
        values: dict[str, Any] = {}
        for name, (target, place) in self._experiment.sets.items():
            if target not in values:
                values[target] = _start_value(variables[target])
            if name in point and place is None:
                values[target] = point[name]
            elif name in point:
                values[target][place] = point[name]
        return values

    def _result(self, point: Mapping[str, float]) -> dict[str, Any]:
        given = self._experiment
        times_s = (given.start_s, given.stop_s, given.step_s)
        same_s = max(_SAME_TIME * given.step_s, _FMPY_TOLERANCE * abs(given.stop_s))
        run = self._instance().run(
            self._values(point), self._early_inputs, self._recorded, *times_s
        )
        series = {FINISHED: run[TIME][-1:] >= given.stop_s - same_s}
        series |= {name: run[name] for name in run.dtype.names or ()}
        for name, found in given.reads.items():
            if name not in series and isinstance(found, list):
                series[name] = np.column_stack([_numbers(run, slot) for slot in found])
            elif name not in series and isinstance(found, Slot):
                series[name] = _numbers(run, found)
        # Events add samples, and a model may end its run, but a trace must keep its length.
        on_grid = np.searchsorted(run[TIME], self._times_s + same_s, "right") - 1
        result = {}
        for name, values in series.items():
            values = values.astype(int) if values.dtype == bool else values  # may be a number too
            result[f"final({name})"] = values[-1].tolist()
            result[f"min({name})"] = values.min(axis=0).tolist()
            result[f"max({name})"] = values.max(axis=0).tolist()
            if name in given.traced:
                result[f"trace({name})"] = values.take(on_grid, axis=0, mode="clip").tolist()
        return result


def _start_value(variable: Any) -> Any:
    """An array's may be one value for all of its elements."""
    words = str(variable.start or 0).replace("true", "1").replace("false", "0").split()
    numbers = [float(word) for word in words]
    return np.resize(numbers, math.prod(variable.shape)).tolist() if variable.shape else numbers[0]


def _numbers(run: np.ndarray, slot: Slot) -> np.ndarray:
    values = run[slot.variable]
    return values if slot.place is None else values.reshape(len(run), -1)[:, slot.place]


def _forked(work: Callable[[], Any]) -> Any:
    source, sink = os.pipe()
    if not (fork := os.fork()):
        try:
            try:
                reply = (True, work())
            except Exception as error:  # FMPy raises plain ones
                reply = (False, str(error))
            ctypes.CDLL(None).fflush(None)  # the model's own printing
            with os.fdopen(sink, "wb") as pipe:
                pickle.dump(reply, pipe)
        finally:
            os._exit(0)
    os.close(sink)
    with os.fdopen(source, "rb") as pipe:
        try:
            done, value = pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):
            done, value = False, None
    status = os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1])
    if not done:
        raise FmuFailed(value or ending(status))
    return value
