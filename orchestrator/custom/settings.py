"""The settings of a custom task."""

import keyword
import math
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from orchestrator.contract.calls import PERIOD, SCENARIO, Input, Role
from orchestrator.custom.expressions import Reader, names_in
from orchestrator.custom.inputs import (
    MOST_INPUTS,
    Coefficient,
    Range,
    Spread,
    Vector,
    optional,
    written_out,
)
from orchestrator.custom.typos import is_typo
from orchestrator.instances.history import declared
from orchestrator.sections import InputFile, Settings, TaskSettings, existing_file
from orchestrator.simulators.acceptance import conditions
from orchestrator.simulators.settings import FileFunction, Setup, SimulatorSettings

_NOT_OUTPUTS = ("outcome", "message", "verified", "weight")
_NOT_INPUTS = (*_NOT_OUTPUTS, "status", "cost", "bound", "objective", "margin", "in_range")
_MOST_SCENARIOS = 200
_ROLES: dict[str, Role] = {"decisions": "decision", "instances": "instance", "unknowns": "unknown"}


class SamplingSettings(Settings):
    method: Literal["latin_hypercube", "sobol", "grid"] = "latin_hypercube"
    """How the training points fill the ranges."""
    boundary_share: float = Field(0.5, ge=0, lt=1)
    """Share of the samples that are drawn later, between accepted and rejected neighbours."""


def _inputs(groups: Mapping[str, Any]) -> dict[str, Input]:
    """Element by element, by the names of their columns."""
    return {
        item.name: item
        for key, role in _ROLES.items()
        for name, declared in groups[key].items()
        for item in declared.inputs(name, role)
    }


def _readable(info: ValidationInfo) -> bool:
    """False where the names themselves were refused."""
    return {*_ROLES, "coefficients"} <= set(info.data)


def _outputs_in(text: str, groups: Mapping[str, Any]) -> tuple[str, ...]:
    declared = {name for key in (*_ROLES, "coefficients") for name in groups[key]}
    return tuple(name for name in names_in(text) if name not in declared)


def _expression(text: str, info: ValidationInfo) -> str:
    """A name that is no input is an output, unless it is new and looks like a slip."""
    if not _readable(info):
        return text
    groups, sign = info.data, -1 if info.field_name == "maximise" else 1
    outputs = _outputs_in(text, groups)
    Reader(_inputs(groups).values(), groups["coefficients"], outputs).expression(text, sign)
    if "accept" in groups and "simulator" in groups:
        named = {condition.output for condition in conditions(groups["accept"])}
        named |= {*groups["simulator"].outputs, *groups["simulator"].variables}
        inputs = [*groups["decisions"], *groups["instances"], *groups["coefficients"]]
        for name, meant in product(outputs, inputs):
            if name not in named and is_typo(name, meant):
                raise ValueError(
                    f"{name!r} is neither a decision nor an instance. Did you mean {meant!r}? "
                    "If the simulator returns it, name it under simulator.outputs."
                )
    return text


def _constraint(text: str, info: ValidationInfo) -> str:
    if _readable(info):
        Reader(_inputs(info.data).values(), info.data["coefficients"]).constraint(text)
    return text


class CustomSettings(TaskSettings):
    simulator: SimulatorSettings
    accept: str
    """Conditions on the outputs, joined by `and`: `secure`, `state == stable`, `loading <= 100`."""
    decisions: dict[str, Range] = Field(min_length=1, max_length=2000)
    """What the policy chooses."""
    instances: dict[str, Range] = Field({}, max_length=2000)
    """What is given, and differs from one instance to the next."""
    unknowns: dict[str, Spread] = optional({})
    """What the simulator gets, and the policy does not know when it decides."""
    coefficients: dict[str, Coefficient] = optional({})
    """Numbers and vectors for the cost and the constraints, also from a table's column."""
    minimise: Annotated[str, AfterValidator(_expression)] | None = None
    """A convex cost. A name that is no input is one of the simulator's outputs."""
    maximise: Annotated[str, AfterValidator(_expression)] | None = None
    """A concave gain. The cost is its negative."""
    constraints: list[Annotated[str, AfterValidator(_constraint)]] = Field([])
    """Such as `a + b == load`. Those on vectors hold element by element."""
    model: FileFunction | None = None
    """Returns a Pyomo model with an objective, and a component named like each input."""
    draw: FileFunction | None = None
    """`(count, rng)` to a table of independent instances. By default each is uniform."""
    history: InputFile | None = None
    """A table of real instances in time order, in place of ranges or `draw`."""
    held_out: int | None = Field(None, ge=1)
    """The latest instances of the history, kept for the certification; by default what it needs."""
    periods: int = Field(1, ge=1, le=1000)
    """Rows of an instance. The simulator judges one at a time, and `model` may couple them."""
    scenarios: dict[str, Annotated[list[bool | int | float | str | None], Field(min_length=1)]] = (
        Field({})
    )
    """Values that the simulator gets by name, a call for each. All must be accepted."""
    files: list[InputFile] = Field([])
    """Other files that your code or program reads or imports."""
    labels: InputFile | None = None
    """A table of rows that you simulated earlier, with the columns that `label` writes."""
    sampling: SamplingSettings = SamplingSettings()

    @model_validator(mode="before")
    @classmethod
    def _long_forms(cls, content: Any, info: ValidationInfo) -> Any:
        """Names may stand alone where a table has their values."""
        if not isinstance(content, dict):
            return content
        if isinstance(content.get("unknowns"), list):
            content = content | {"unknowns": dict.fromkeys(map(str, content["unknowns"]))}
        instances, unknowns = content.get("instances"), content.get("unknowns") or {}
        if not isinstance(content.get("history"), str | Path):
            return content
        if not (isinstance(instances, list | dict | None) and isinstance(unknowns, dict)):
            return content
        path = existing_file(Path(content["history"]), info)
        if isinstance(instances, list):
            instances = dict.fromkeys(instances)
        instances = {name: written_out(item, info) for name, item in (instances or {}).items()}
        unknowns = {name: written_out(item, info) for name, item in unknowns.items()}
        taken = set(map(str, [*(content.get("decisions") or ()), *unknowns]))
        content = content | {"instances": declared(path, instances, taken)}
        if recorded := {n: item for n, item in unknowns.items() if "sd" not in item}:
            content["unknowns"] = unknowns | declared(path, recorded, taken)
        return content

    @field_validator("accept", mode="before", json_schema_input_type=str | list[str])
    @classmethod
    def _conditions(cls, value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(part, str) for part in value):
            value = " and ".join(value)
        if isinstance(value, str):
            conditions(value)
        return value

    @field_validator("decisions", "instances", "unknowns", "coefficients")
    @classmethod
    def _usable_names(cls, inputs: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        for name in inputs:
            if not name.isidentifier():
                raise ValueError(f"{name!r}: a name is a letter, then letters, digits and _")
            if keyword.iskeyword(name) or name in _NOT_INPUTS:
                raise ValueError(f"the name {name!r} is reserved; choose another")
            for key, role in _ROLES.items():
                if name in info.data.get(key, ()):
                    raise ValueError(
                        f"{name!r} is {'a' if role == 'decision' else 'an'} {role} too"
                    )
            bounds = inputs[name]
            if info.field_name == "instances" and (
                bounds.envelope_from is not None or bounds.share
            ):
                raise ValueError(f"{name}: envelope_from and share are for decisions")
        count = sum(len(item.elements) for item in inputs.values() if isinstance(item, Vector))
        if count > MOST_INPUTS:
            raise ValueError(f"these are {count:,} numbers; the most is {MOST_INPUTS:,}")
        return inputs

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if sum(way is not None for way in (self.minimise, self.maximise, self.model)) != 1:
            raise ValueError("give one of minimise, maximise and model")
        if not any(item.simulated for item in self.decisions.values()):
            raise ValueError("the simulator gets none of the decisions")
        if self.draw and not (self.instances or self.unknowns):
            raise ValueError("draw needs instances or unknowns")
        for name, item in self.unknowns.items():
            if item.sd is None and None in (item.low, item.high) and not self.draw:
                raise ValueError(f"unknowns.{name} needs sd, or low and high, or a history or draw")
        if self.draw and self.history:
            raise ValueError("give either draw or history")
        if self.periods > 1 and (not self.instances or {PERIOD, "instance"} & self.declared):
            raise ValueError("periods needs instances, and no input named period or instance")
        for name, values in self.scenarios.items():
            if not name.isidentifier() or {name, SCENARIO} & self.declared:
                raise ValueError(
                    f"the scenarios' name {name!r}, or {SCENARIO!r}, is taken or unusable"
                )
            if len(set(map(repr, values))) < len(values):
                raise ValueError(f"scenarios.{name} has a value twice")
        if (count := math.prod(map(len, self.scenarios.values()))) > _MOST_SCENARIOS:
            size = f"{count:,}" if count < 10**12 else "over a trillion"
            raise ValueError(f"these are {size} scenarios; the most is {_MOST_SCENARIOS}")
        if self.scenarios and self.simulator.fmu:
            raise ValueError("an FMU takes no scenarios; wrap it in a function")
        types = self.output_types()
        for name in self.cost_outputs:
            if types.get(name, "float") not in ("float", "int"):
                raise ValueError(f"the cost names {name}, which is a {types[name]} and no number")
        for name in (*types, *self.cost_outputs):
            if name in _NOT_OUTPUTS or name in self.declared:
                taken = "an input" if name in self.declared else "reserved"
                raise ValueError(f"{name!r} cannot be an output of the simulator: it is {taken}")
        return self

    @property
    def declared(self) -> set[str]:
        """The names of all inputs, with a vector's own in place of its elements'."""
        return {*self.decisions, *self.instances, *self.unknowns}

    @property
    def inputs(self) -> dict[str, Input]:
        return _inputs(dict(self))

    def of_role(self, role: Role) -> dict[str, Input]:
        return {name: item for name, item in self.inputs.items() if item.role == role}

    @property
    def setup(self) -> Setup:
        cases, types = self.cases if self.scenarios else [], self.output_types()
        return Setup(
            self.simulator, self.inputs, cases, self.accept, types, self.cost_outputs, self.files
        )

    @property
    def simulated(self) -> dict[str, Input]:
        return {name: item for name, item in self.inputs.items() if item.simulated}

    @property
    def cases(self) -> list[dict[str, Any]]:
        """Every combination of the scenarios' values. Without any, there is one empty case."""
        values = product(*self.scenarios.values())
        return [dict(zip(self.scenarios, case, strict=True)) for case in values]

    @property
    def cost_outputs(self) -> tuple[str, ...]:
        """The simulator's outputs that `minimise` or `maximise` names."""
        text = self.minimise or self.maximise
        return _outputs_in(text, dict(self)) if text else ()

    def output_types(self) -> dict[str, str]:
        """The declared outputs, and those whose type follows from their condition."""
        types: dict[str, str] = dict(self.simulator.outputs)
        for condition in conditions(self.accept):
            kind = types.setdefault(condition.output, type(condition.value).__name__)
            if isinstance(condition.value, float) and kind not in ("float", "int"):
                raise ValueError(f"accept compares {condition.output}, a {kind}, with a number")
        return types
