"""Runs of an FMU, through FMPy. The simulator's process loads this file by its path."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

STATISTICS = ("final", "min", "max", "trace")
TIME, FINISHED = "time", "finished"  # can be read from any FMU
_STEPS = 500  # unless the study or the FMU gives a step
_SPARE_OUTPUTS = 500  # of the FMU's own, which are recorded though the study does not name them


class Runs:
    """Each call has a new instance of the model, so none depends on the last."""

    def __init__(
        self,
        file: str,
        sets: Mapping[str, str],
        reads: Sequence[tuple[str, str]],
        stop_s: float | None,
        step_s: float | None,
    ) -> None:
        import fmpy

        self._sets, self._traced = sets, {name for how, name in reads if how == "trace"}
        self._folder = fmpy.extract(file, Path.cwd().with_name("fmu"))
        self._model = model = fmpy.read_model_description(self._folder, validate=False)
        own = [variable.name for variable in model.modelVariables if variable.causality == "output"]
        self._recorded = {*own[:_SPARE_OUTPUTS], *(name for _, name in reads)}
        given = model.defaultExperiment
        self._start_s = float(getattr(given, "startTime", None) or 0)
        self._stop_s = stop_s or float(given.stopTime)
        if (span_s := self._stop_s - self._start_s) <= 0:
            raise ValueError(f"it starts at {self._start_s:g} s and stops at {self._stop_s:g} s")
        fixed_s = getattr(model.coSimulation, "fixedInternalStepSize", None)
        self._step_s = float(step_s or fixed_s or getattr(given, "stepSize", 0) or span_s / _STEPS)
        steps = math.floor(span_s / self._step_s + 1e-9)
        self._times_s = self._start_s + self._step_s * np.arange(steps + 1)
        # A binary that cannot be loaded is no point's fault.
        self._instance().freeInstance()

    def __call__(self, **point: float) -> dict[str, Any]:
        run = self._run(point)
        times_s = run[TIME]
        series = {FINISHED: np.array([self._finished(run)])}
        series |= {name: run[name] for name in run.dtype.names or ()}
        # Events add samples, and a model may end its run, but a trace must keep its length.
        on_grid = np.searchsorted(times_s, self._times_s + 1e-6 * self._step_s, "right") - 1
        result = {}
        for name, values in series.items():
            values = values.astype(int) if values.dtype == bool else values  # may be a number too
            result[f"final({name})"] = values[-1].tolist()
            result[f"min({name})"] = values.min(axis=0).tolist()
            result[f"max({name})"] = values.max(axis=0).tolist()
            if name in self._traced:
                result[f"trace({name})"] = values.take(on_grid, axis=0, mode="clip").tolist()
        return result

    def _run(self, point: Mapping[str, float]) -> np.ndarray:
        from fmpy.simulation import Recorder, simulate_fmu

        instance = self._instance()
        run = simulate_fmu(
            self._folder,
            model_description=self._model,
            fmu_instance=instance,
            validate=False,
            start_time=self._start_s,
            stop_time=self._stop_s,
            output_interval=self._step_s,
            start_values={self._sets[name]: value for name, value in point.items()},
            output=self._recorded,
        )
        if self._model.coSimulation is None and not self._finished(run):
            # FMPy leaves out the state in which the model ended its run, and that one tells why.
            last = Recorder(instance, self._model, self._recorded)
            last.sample(run[TIME][-1])
            run = np.concatenate([run, last.result()])
        instance.freeInstance()  # after an exception the process ends instead
        return np.asarray(run)

    def _instance(self) -> Any:
        from fmpy.simulation import instantiate_fmu

        return instantiate_fmu(self._folder, self._model)

    def _finished(self, run: np.ndarray) -> bool:
        return bool(run[TIME][-1] >= self._times_s[-1] - 1e-6 * self._step_s)
