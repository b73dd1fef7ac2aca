"""An FMU as the simulator: which of its variables are set and read, checked before any run."""

import io
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from orchestrator.contract.calls import Input
from orchestrator.errors import InputError, suggestion
from orchestrator.simulators.fmu_run import FINISHED, STATISTICS, TIME, Experiment
from orchestrator.simulators.fmu_variables import Slot, Variables
from orchestrator.simulators.settings import Setup

_READING = re.compile(rf"({'|'.join(STATISTICS)}) *\( *(.+?) *\)")
_STEPS = 500  # unless the study or the FMU gives a step
_SHOWN = 20


@dataclass(frozen=True)
class Fmu:
    file: str
    ranges: Mapping[str, Input]
    sets: Mapping[str, str]
    """The variable of each input, of each vector, and of each element that has its own."""
    reads: Mapping[str, tuple[str, str]]
    """Each output's statistic and variable."""
    stop_s: float | None
    step_s: float | None

    @classmethod
    def of(cls, setup: Setup) -> Self:
        settings, variables = setup.simulator, setup.simulator.variables
        assert settings.fmu is not None
        sets = {}
        for name, item in setup.simulated.items():
            own = name if name in variables else item.vector or name
            sets[own] = variables.get(own, own)
        inputs = {*setup.inputs, *(item.vector for item in setup.inputs.values())}
        names = (*setup.output_types, *setup.cost_outputs, *variables)
        reads = {name: _reading(variables.get(name, name)) for name in names if name not in inputs}
        return cls(
            settings.fmu.name, setup.simulated, sets, reads, settings.stop_s, settings.step_s
        )

    @property
    def identity(self) -> list[Any]:
        """All that changes a run. What is read from it does not."""
        return [self.file, self.sets, self.stop_s, self.step_s]

    @property
    def sources(self) -> dict[str, str]:
        """Each output's entry in a run's result."""
        return {name: f"{how}({variable})" for name, (how, variable) in self.reads.items()}

    def experiment(self, content: bytes) -> Experiment:
        description = self._description(content)
        variables, reads = Variables(description), {}
        sets = self._inputs(variables)
        for name, (_, variable) in self.reads.items():
            self._require(name, variable, variables, [TIME, FINISHED], "numeric variable")
            if found := variables.find(variable):
                reads[variable] = found
        traced = frozenset(variable for how, variable in self.reads.values() if how == "trace")
        return Experiment(self.file, sets, reads, traced, *self._times_s(description))

    def _inputs(self, variables: Variables) -> dict[str, Slot]:
        setters: dict[Slot, str] = {}
        for name, item in self.ranges.items():
            slot = self._slot(item, variables)
            target, kind = slot.variable, variables.known[slot.variable].type
            if not variables.settable(target):
                others = [*filter(variables.settable, variables.known)]
                raise InputError(
                    f"{self.file}: {target} cannot be set, as it is a constant, calculated or an "
                    f"array's size. These can: {_listed(others)}"
                )
            if not (kind.startswith(("Real", "Float")) or item.integer):
                raise InputError(
                    f"{self.file}: {target} is of type {kind}, "
                    f"so give {item.vector or name} `integer: true`"
                )
            if (first := setters.setdefault(slot, name)) != name:
                raise InputError(f"{self.file}: both {first} and {name} set {target}")
        return {name: slot for slot, name in setters.items()}

    def _slot(self, item: Input, variables: Variables) -> Slot:
        """A vector fills an array in order, unless the FMU has its elements' own names."""
        name = item.name if item.name in self.sets else str(item.vector)
        target = self.sets[name]
        elements = [one.key for one in self.ranges.values() if one.vector == name]
        for form in ("{}[{}]", "{}.{}") if elements and isinstance(item.key, str) else ():
            if all(isinstance(variables.find(form.format(target, key)), Slot) for key in elements):
                target, elements = form.format(target, item.key), []
                break
        self._require(name, target, variables, [], "parameter or input")
        found = variables.find(target)
        slots = found if isinstance(found, list) else [found]
        if len(slots) != max(len(elements), 1):
            raise InputError(
                f"{self.file}: {target} has {len(slots)} element{'s' * (len(slots) > 1)}, "
                f"and {name} has {max(len(elements), 1)}"
            )
        slot = slots[elements.index(item.key) if elements else 0]
        assert slot is not None
        return slot

    def _times_s(self, description: Any) -> tuple[float, float, float]:
        """The start, the stop and the step."""
        given, stepping = description.defaultExperiment, description.coSimulation
        if self.stop_s is None and (given is None or given.stopTime is None):
            raise InputError(f"{self.file} has no stop time. Give task.simulator.stop_s.")
        start_s = float((given and given.startTime) or 0)
        stop_s = self.stop_s or float(given.stopTime)
        if (span_s := stop_s - start_s) <= 0:
            raise InputError(f"{self.file} starts at {start_s:g} s and stops at {stop_s:g} s")
        own_s = (stepping and stepping.fixedInternalStepSize) or (given and given.stepSize)
        step_s = self.step_s or float(own_s or 0) or span_s / _STEPS
        whole = math.isclose(start_s + round(span_s / step_s) * step_s, stop_s)
        if stepping and not stepping.canHandleVariableCommunicationStepSize and not whole:
            raise InputError(
                f"{self.file} takes only equal steps, and those of {step_s:g} s do not end at "
                f"{stop_s:g} s. Give a task.simulator.step_s or stop_s with which they do."
            )
        return start_s, stop_s, step_s

    def _description(self, content: bytes) -> Any:
        try:
            import fmpy
        except ImportError as error:
            raise InputError(
                f"{self.file} needs FMPy: pip install 'grid-orchestrator[fmu]'"
            ) from error
        try:
            platforms = fmpy.supported_platforms(io.BytesIO(content))
            description = fmpy.read_model_description(io.BytesIO(content), validate=False)
        except Exception as error:  # FMPy raises plain ones
            raise InputError(f"{self.file} is damaged or is not an FMU: {error}") from error
        if fmpy.platform not in platforms:
            hint = f", or build it with `fmpy compile {self.file}`" * ("c-code" in platforms)
            raise InputError(
                f"{self.file} has no binary for {fmpy.platform}; it has {_listed(platforms)}. "
                f"Export it for this platform{hint}."
            )
        if description.coSimulation is None and description.modelExchange is None:
            raise InputError(f"{self.file} supports neither co-simulation nor model exchange")
        return description

    def _require(
        self, name: str, variable: str, variables: Variables, ours: list[str], kind: str
    ) -> None:
        if variable not in ours and not variables.find(variable):
            known = [*variables.names, *ours]
            nested = [other for other in known if other.rpartition(".")[2] == variable]
            hint = suggestion(nested[0] if nested else variable, known, "It has")
            raise InputError(
                f"{self.file} has no {kind} {variable!r}. {hint} "
                f"Say which one {name} stands for under task.simulator.variables."
            )


def _reading(text: str) -> tuple[str, str]:
    """
    >>> _reading("max(der(rotor.angle))"), _reading("der(x)")
    (('max', 'der(rotor.angle)'), ('final', 'der(x)'))
    """
    found = _READING.fullmatch(text.strip())
    return (found[1], found[2]) if found else ("final", text.strip())


def _listed(names: Collection[str]) -> str:
    return ", ".join(list(names)[:_SHOWN]) + ", ..." * (len(names) > _SHOWN) or "none"
