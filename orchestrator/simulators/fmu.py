"""An FMU as the simulator: which of its variables are set and read, checked before any run."""

import io
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from orchestrator.contract.calls import Input
from orchestrator.errors import InputError, suggestion
from orchestrator.simulators.fmu_run import FINISHED, STATISTICS, TIME
from orchestrator.simulators.settings import Setup

_READING = re.compile(rf"({'|'.join(STATISTICS)}) *\( *(.+?) *\)")
_NOT_NUMBERS = ("String", "Binary", "Clock")
_SHOWN = 20


@dataclass(frozen=True)
class Fmu:
    file: str
    ranges: Mapping[str, Input]
    sets: Mapping[str, str]
    """Each input's variable."""
    reads: Mapping[str, tuple[str, str]]
    """Each output's statistic and variable."""
    stop_s: float | None
    step_s: float | None

    @classmethod
    def of(cls, setup: Setup) -> Self:
        settings, variables = setup.simulator, setup.simulator.variables
        assert settings.fmu is not None
        sets = {name: variables.get(name, name) for name in setup.simulated}
        names = (*setup.output_types, *setup.cost_outputs, *variables)
        reads = {
            name: _reading(variables.get(name, name)) for name in names if name not in setup.inputs
        }
        return cls(
            settings.fmu.name, setup.simulated, sets, reads, settings.stop_s, settings.step_s
        )

    @property
    def experiment(self) -> list[Any]:
        """All that changes a run. What is read from it does not."""
        return [self.file, self.sets, self.stop_s, self.step_s]

    @property
    def sources(self) -> dict[str, str]:
        """Each output's entry in a run's result."""
        return {name: f"{how}({variable})" for name, (how, variable) in self.reads.items()}

    def check(self, content: bytes) -> None:
        description = self._description(content)
        known = {v.name: v for v in description.modelVariables if v.type not in _NOT_NUMBERS}
        settable = [name for name, variable in known.items() if _settable(variable)]
        for name, target in self.sets.items():
            if target in known and target not in settable:
                raise InputError(
                    f"{self.file}: {target} cannot be set, as it is an array, a constant or "
                    f"calculated. These can: {_listed(settable)}"
                )
            self._require(name, target, settable, "parameter or input")
            if not (known[target].type.startswith(("Real", "Float")) or self.ranges[name].integer):
                raise InputError(
                    f"{self.file}: {target} is of type {known[target].type}, "
                    f"so give {name} `integer: true`"
                )
            if (first := next(n for n in self.sets if self.sets[n] == target)) != name:
                raise InputError(f"{self.file}: both {first} and {name} set {target}")
        for name, (_, variable) in self.reads.items():
            self._require(name, variable, [*known, TIME, FINISHED], "numeric variable")
        experiment = description.defaultExperiment
        if self.stop_s is None and (experiment is None or experiment.stopTime is None):
            raise InputError(f"{self.file} has no stop time. Give task.simulator.stop_s.")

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

    def _require(self, name: str, variable: str, known: Collection[str], kind: str) -> None:
        if variable not in known:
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


def _settable(variable: Any) -> bool:
    from fmpy.simulation import has_start_value, settable_in_instantiated

    unstated = variable.initial is None and variable.variability != "constant"  # as in FMI 1
    can = settable_in_instantiated(variable) or (unstated and has_start_value(variable))
    return bool(can and not variable.shape)


def _listed(names: Collection[str]) -> str:
    return ", ".join(list(names)[:_SHOWN]) + ", ..." * (len(names) > _SHOWN) or "none"
