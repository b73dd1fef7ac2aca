"""One instance of an FMU. FMPy's loop runs it, with some of its calls replaced by ours.

Left alone, FMPy sets inputs only before the initialisation, repeats a discarded step for ever, and
does not tell when a model ended its run.
"""

import math
from collections.abc import Callable, Collection, Mapping
from ctypes import byref, c_bool, c_double
from typing import Any

import numpy as np

_DISCARD = 2  # the status, in every version of FMI


class Instance:
    def __init__(self, folder: str, model: Any) -> None:
        from fmpy.simulation import instantiate_fmu

        self._folder, self._model, self._version = folder, model, int(model.fmiVersion[0])
        self._fmu = instantiate_fmu(folder, model)
        self._reached_s = -math.inf

    def takes_inputs_early(self, values: Mapping[str, Any]) -> bool:
        """Before the initialisation, which some models need, and strict ones of FMI 2 refuse."""
        from fmpy.fmi1 import FMICallException

        try:
            self._set(values, _is_input)
        except FMICallException:
            return False
        finally:
            self._fmu.freeInstance()
        return True

    def run(
        self,
        values: Mapping[str, Any],
        early_inputs: bool,
        recorded: Collection[str],
        start_s: float,
        stop_s: float,
        step_s: float,
    ) -> np.ndarray:
        """A row for each sample. The last is of the time that the model reached."""
        from fmpy.simulation import Recorder, simulate_fmu

        fmu, model = self._fmu, self._model
        self._initialise_with(values, early_inputs)
        self._watch_the_time()
        run = simulate_fmu(
            self._folder,
            model_description=model,
            fmu_instance=fmu,
            validate=False,
            start_time=start_s,
            stop_time=stop_s,
            output_interval=step_s,
            output=recorded,
        )
        if model.coSimulation is None and (
            run["time"][-1] < self._reached_s or self._reached_s < stop_s
        ):
            # FMPy leaves out the state in which the model ended its run, and that one tells why.
            last = Recorder(fmu, model, recorded)
            last.sample(self._reached_s)
            run = np.concatenate([run, last.result()])
        elif self._version == 3:
            run["time"][-1] = self._reached_s
        fmu.freeInstance()
        return np.asarray(run)

    def _set(self, values: Mapping[str, Any], chosen: Callable[[Any], bool]) -> None:
        from fmpy.simulation import apply_start_values

        apply_start_values(self._fmu, self._model, dict(values), chosen)

    def _initialise_with(self, values: Mapping[str, Any], early_inputs: bool) -> None:
        """Generated code resets variables as it initialises, so each is set wherever it may be."""
        fmu, leaving = self._fmu, "initialize" if self._version == 1 else "exitInitializationMode"
        if any(_is_structural(v) and v.name in values for v in self._model.modelVariables):
            fmu.fmi3EnterConfigurationMode(fmu.component)
            self._set(values, _is_structural)
            fmu.fmi3ExitConfigurationMode(fmu.component)
        self._set(values, lambda v: not _is_structural(v) and (early_inputs or not _is_input(v)))
        leave = getattr(fmu, leaving)

        def leave_initialisation(*arguments: Any, **options: Any) -> Any:
            self._set(
                values, lambda v: _is_input(v) or (v.initial == "exact" and not _is_structural(v))
            )
            answer = leave(*arguments, **options)
            self._set(values, _is_input)
            return answer

        setattr(fmu, leaving, leave_initialisation)

    def _watch_the_time(self) -> None:
        fmu = self._fmu
        if self._model.coSimulation is None:
            set_time = fmu.setTime

            def note_time(time_s: float) -> None:
                self._reached_s = time_s
                set_time(time_s)

            fmu.setTime = note_time
        elif self._version > 1:
            step = self._step_2 if self._version == 2 else self._step_3
            fmu.doStep = lambda currentCommunicationPoint, communicationStepSize: step(
                currentCommunicationPoint, communicationStepSize
            )

    def _step_2(self, time_s: float, step_s: float) -> None:
        from fmpy.fmi1 import FMICallException
        from fmpy.fmi2 import fmi2Terminated

        try:
            self._fmu.fmi2DoStep(self._fmu.component, time_s, step_s, True)
        except FMICallException as error:
            if error.status == _DISCARD and not self._fmu.getBooleanStatus(fmi2Terminated):
                raise _discarded(time_s) from None
            raise

    def _step_3(self, time_s: float, step_s: float) -> tuple[bool, bool, bool, float]:
        """As FMPy's ``doStep``, which loses the wish to end that comes with a discarded step."""
        from fmpy.fmi1 import FMICallException

        event, ends, early, reached = c_bool(), c_bool(), c_bool(), c_double(math.nan)
        self._reached_s = time_s + step_s
        try:
            answers = byref(event), byref(ends), byref(early), byref(reached)
            self._fmu.fmi3DoStep(self._fmu.component, time_s, step_s, c_bool(True), *answers)
        except FMICallException as error:
            if error.status != _DISCARD:
                raise
            if not ends:
                raise _discarded(time_s) from None
            self._reached_s = time_s
        if ends and reached.value >= time_s:
            self._reached_s = reached.value
        return event.value, ends.value, bool(early and not ends), self._reached_s


def _is_input(variable: Any) -> bool:
    return bool(variable.causality == "input")


def _is_structural(variable: Any) -> bool:
    return bool(variable.causality == "structuralParameter")


def _discarded(time_s: float) -> RuntimeError:
    return RuntimeError(f"it discarded the step at {time_s:g} s. A smaller step_s may help")
