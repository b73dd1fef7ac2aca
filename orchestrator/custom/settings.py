"""The settings of a custom task."""

import keyword
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from orchestrator.contract.calls import PERIOD, SCENARIO, Input, Role
from orchestrator.custom.expressions import Reader, names_in
from orchestrator.custom.typos import is_typo
from orchestrator.instances.history import declared
from orchestrator.sections import InputFile, Settings, TaskSettings, existing_file
from orchestrator.simulators.acceptance import conditions
from orchestrator.simulators.settings import FileFunction, Setup, SimulatorSettings

_NOT_OUTPUTS = ("outcome", "message", "verified", "weight")
_NOT_INPUTS = (*_NOT_OUTPUTS, "status", "cost", "bound", "objective", "margin", "in_range")
_MOST_SCENARIOS = 200


class Bounds(Settings):
    """One number of the problem. `[low, high]` is short for `{low: ..., high: ...}`."""

    low: float
    high: float
    integer: bool = False
    """Whole numbers only."""
    simulated: bool = True
    """With false the simulator does not get it, as suits a price or a slack generator."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g})")
        if self.integer and (self.low % 1 or self.high % 1):
            raise ValueError("the bounds of an integer must be whole numbers")
        return self


def _input(value: Any) -> Any:
    if isinstance(value, list | tuple):
        if len(value) != 2 or not all(type(end) in (int, float) for end in value):
            raise ValueError(f"write two numbers, [low, high], not {list(value)}")
        return {"low": value[0], "high": value[1]}
    return value


Range = Annotated[
    Bounds, BeforeValidator(_input, json_schema_input_type=tuple[float, float] | Bounds)
]


class SamplingSettings(Settings):
    method: Literal["latin_hypercube", "sobol", "grid"] = "latin_hypercube"
    """How the training points fill the ranges."""
    boundary_share: float = Field(0.5, ge=0, lt=1)
    """Share of the samples that are drawn later, between accepted and rejected neighbours."""


def _reader(info: ValidationInfo) -> Reader | None:
    """None where the names themselves were refused."""
    known = "decisions" in info.data and "instances" in info.data
    return Reader(info.data["decisions"], info.data["instances"]) if known else None


def _expression(text: str, info: ValidationInfo) -> str:
    """A name that is no input is an output, unless it is new and looks like a slip."""
    if reader := _reader(info):
        inputs = [*reader.decisions, *reader.instances]
        outputs = [name for name in names_in(text) if name not in inputs]
        Reader(reader.decisions, reader.instances, outputs).expression(text)
        if "accept" in info.data and "simulator" in info.data:
            named = {condition.output for condition in conditions(info.data["accept"])}
            named |= {*info.data["simulator"].outputs, *info.data["simulator"].variables}
            for name, meant in product(outputs, inputs):
                if name not in named and is_typo(name, meant):
                    raise ValueError(
                        f"{name!r} is neither a decision nor an instance. Did you mean {meant!r}? "
                        "If the simulator returns it, name it under simulator.outputs."
                    )
    return text


def _constraint(text: str, info: ValidationInfo) -> str:
    if reader := _reader(info):
        reader.constraint(text)
    return text


class CustomSettings(TaskSettings):
    simulator: SimulatorSettings
    accept: str
    """Conditions on the outputs, joined by `and`: `secure`, `state == stable`, `loading <= 100`."""
    decisions: dict[str, Range] = Field(min_length=1, max_length=2000)
    """What the policy chooses."""
    instances: dict[str, Range] = Field({}, max_length=2000)
    """What is given, and differs from one instance to the next."""
    minimise: Annotated[str, AfterValidator(_expression)] | None = None
    """A linear cost. A name that is no input is one of the simulator's outputs."""
    maximise: Annotated[str, AfterValidator(_expression)] | None = None
    """A linear gain. The cost is its negative."""
    constraints: list[Annotated[str, AfterValidator(_constraint)]] = Field([])
    """Linear constraints, such as `a + b == load`."""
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
    def _ranges_from_history(cls, content: Any, info: ValidationInfo) -> Any:
        if not isinstance(content, dict) or not isinstance(content.get("history"), str | Path):
            return content
        instances = content.get("instances")
        if not isinstance(instances, list | dict | None):
            return content
        path = existing_file(Path(content["history"]), info)
        taken = set(map(str, content.get("decisions") or ()))
        return content | {"instances": declared(path, instances, taken)}

    @field_validator("accept", mode="before", json_schema_input_type=str | list[str])
    @classmethod
    def _conditions(cls, value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(part, str) for part in value):
            value = " and ".join(value)
        if isinstance(value, str):
            conditions(value)
        return value

    @field_validator("decisions", "instances")
    @classmethod
    def _usable_names(cls, inputs: dict[str, Bounds], info: ValidationInfo) -> dict[str, Bounds]:
        for name in inputs:
            if not name.isidentifier():
                raise ValueError(f"{name!r}: a name is a letter, then letters, digits and _")
            if keyword.iskeyword(name) or name in _NOT_INPUTS:
                raise ValueError(f"the name {name!r} is reserved; choose another")
            if name in info.data.get("decisions", ()):
                raise ValueError(f"{name!r} is a decision too")
        return inputs

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if sum(way is not None for way in (self.minimise, self.maximise, self.model)) != 1:
            raise ValueError("give one of minimise, maximise and model")
        if not any(item.simulated for item in self.decisions.values()):
            raise ValueError("the simulator gets none of the decisions")
        if self.draw and not self.instances:
            raise ValueError("draw needs instances")
        if self.draw and self.history:
            raise ValueError("give either draw or history")
        if self.periods > 1 and (not self.instances or {PERIOD, "instance"} & set(self.inputs)):
            raise ValueError("periods needs instances, and no input named period or instance")
        for name, values in self.scenarios.items():
            if not name.isidentifier() or name in self.inputs or SCENARIO in self.inputs:
                raise ValueError(
                    f"the scenarios' name {name!r}, or {SCENARIO!r}, is taken or unusable"
                )
            if len(set(map(repr, values))) < len(values):
                raise ValueError(f"scenarios.{name} has a value twice")
        if len(self.cases) > _MOST_SCENARIOS:
            raise ValueError(
                f"these are {len(self.cases):,} scenarios; the most is {_MOST_SCENARIOS}"
            )
        if self.scenarios and self.simulator.fmu:
            raise ValueError("an FMU takes no scenarios; wrap it in a function")
        types = self.output_types()
        for name in self.cost_outputs:
            if types.get(name, "float") not in ("float", "int"):
                raise ValueError(f"the cost names {name}, which is a {types[name]} and no number")
        for name in (*types, *self.cost_outputs):
            if name in _NOT_OUTPUTS or name in self.inputs:
                taken = "an input" if name in self.inputs else "reserved"
                raise ValueError(f"{name!r} cannot be an output of the simulator: it is {taken}")
        return self

    @property
    def inputs(self) -> dict[str, Input]:
        groups: dict[Role, dict[str, Bounds]] = {
            "decision": self.decisions,
            "instance": self.instances,
        }
        return {
            name: Input(name, role, item.low, item.high, item.integer, item.simulated)
            for role, group in groups.items()
            for name, item in group.items()
        }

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
        text, inputs = self.minimise or self.maximise, self.inputs
        return tuple(name for name in names_in(text) if name not in inputs) if text else ()

    def output_types(self) -> dict[str, str]:
        """The declared outputs, and those whose type follows from their condition."""
        types: dict[str, str] = dict(self.simulator.outputs)
        for condition in conditions(self.accept):
            kind = types.setdefault(condition.output, type(condition.value).__name__)
            if isinstance(condition.value, float) and kind not in ("float", "int"):
                raise ValueError(f"accept compares {condition.output}, a {kind}, with a number")
        return types
