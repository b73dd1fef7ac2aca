"""The settings of a custom task."""

import keyword
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from orchestrator.data.periods import PERIOD
from orchestrator.data.scenarios import SCENARIO
from orchestrator.settings.sections import existing_file
from orchestrator.task import InputError, InputFile, Settings, TaskSettings

from .acceptance import conditions
from .history import declared
from .linear import Reader, names_in
from .typos import is_typo

_NOT_OUTPUTS = ("outcome", "message", "verified", "weight")
_NOT_INPUTS = (*_NOT_OUTPUTS, "status", "cost", "bound", "objective", "margin", "in_range")
_MOST_SCENARIOS = 200

OutputType = Literal["float", "int", "bool", "str"]


class Code(Settings):
    """A Python function, written `file.py:name` or `package.module:name`."""

    file: InputFile | None = None
    module: str | None = None
    name: str

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.file is None) == (self.module is None):
            raise ValueError("give either file or module")
        return self

    def __str__(self) -> str:
        return f"{self.file.name if self.file else self.module}:{self.name}"


def _code(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    place, _, name = (part.strip() for part in value.rpartition(":"))
    if name.isidentifier() and place.lower().endswith(".py"):
        return {"file": existing_file(Path(place), info), "name": name}
    if name.isidentifier() and all(part.isidentifier() for part in place.split(".")):
        return {"module": place, "name": name}
    raise ValueError(f"write file.py:function or package.module:function, not {value!r}")


def _in_a_file(code: Code) -> Code:
    if code.file is None:
        raise ValueError("write file.py:function, since the policy keeps a copy of this code")
    return code


Function = Annotated[Code, BeforeValidator(_code, json_schema_input_type=str | Code)]
FileFunction = Annotated[Function, AfterValidator(_in_a_file)]


class Input(Settings):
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


def require_whole(rows: pd.DataFrame, inputs: Mapping[str, Input]) -> None:
    for name in (name for name, item in inputs.items() if item.integer):
        for row, value in rows[name][rows[name] % 1 != 0].items():
            raise InputError(f"row {row + 1}: {name} is {value:g}, not a whole number")


def _input(value: Any) -> Any:
    if isinstance(value, list | tuple):
        if len(value) != 2 or not all(type(end) in (int, float) for end in value):
            raise ValueError(f"write two numbers, [low, high], not {list(value)}")
        return {"low": value[0], "high": value[1]}
    return value


Range = Annotated[
    Input, BeforeValidator(_input, json_schema_input_type=tuple[float, float] | Input)
]


class SimulatorSettings(Settings):
    function: Function | None = None
    """Takes the inputs as keyword arguments and returns a dict of the outputs."""
    command: list[str | Path] | None = Field(None, min_length=1)
    """A program and its arguments, run without a shell. `{input}` and `{output}` stand for the
    files to exchange, in place of standard input and output, and `{python}` for this Python."""
    fmu: InputFile | None = None
    """A Functional Mock-up Unit, which FMPy runs."""
    variables: dict[str, str] = Field({})
    """The FMU's variable for each input or output that is not named like one. An output is its
    final value, or `min(variable)`, `max(variable)` or `trace(variable)`."""
    stop_s: float | None = Field(None, gt=0)
    """When an FMU's run ends. By default its own stop time."""
    step_s: float | None = Field(None, gt=0)
    """How often an FMU's variables are read. By default its own step, or 500 times a run."""
    format: Literal["json", "csv"] = "json"
    """What a program reads and writes."""
    outputs: dict[str, OutputType] = Field({})
    """Outputs to keep, and their types. Those of `accept` and the cost are kept anyway."""
    batch: int | None = Field(None, ge=1, le=20_000)
    """Pass a table of up to this many points to each call, in place of one point."""
    timeout_s: float = Field(600.0, gt=0, le=2_000_000)
    """A call that takes longer is ended."""
    retries: int = Field(0, ge=0, le=100)
    """Further calls for a point whose call failed."""
    idle_s: float = Field(60.0, ge=0, le=2_000_000)
    """The simulator's process ends after so long without work. With 0 it holds no licence
    between batches."""
    resources: dict[str, Annotated[float, Field(gt=0)]] = Field({})
    """What one call needs on Ray: `cores`, `memory_gb`, or a custom resource by its name."""
    version: str | int | None = None
    """Change it to discard the cached labels, after a change that the files don't show."""

    @field_validator("command", mode="before", json_schema_input_type=list[str | float] | None)
    @classmethod
    def _find_files(cls, command: Any, info: ValidationInfo) -> Any:
        """An argument that names a file becomes a Path, and so travels with the task."""
        if isinstance(command, str):
            raise ValueError("write a list, such as [solver, --fast]: there is no shell")
        if not isinstance(command, list):
            return command
        return [_argument(word, place == 0, info) for place, word in enumerate(command)]

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(kind is not None for kind in (self.function, self.command, self.fmu)) != 1:
            raise ValueError("give either function or command or fmu")
        if self.fmu and self.batch:
            raise ValueError("an FMU takes one point a call, so leave out batch")
        if not self.fmu and (self.variables or self.stop_s or self.step_s):
            raise ValueError("variables, stop_s and step_s are for an fmu")
        return self


def _argument(word: Any, program: bool, info: ValidationInfo) -> Any:
    if type(word) in (int, float):
        return str(word)
    if isinstance(word, Path):
        return existing_file(word, info)
    if not isinstance(word, str):
        raise ValueError(f'an argument is text, not {word!r}. Put "{{input}}" in quotes.')
    if program:  # an installed one stays where it is
        carried = "/" in word and not word.startswith(("/", "~"))
        return existing_file(Path(word), info) if carried else word
    try:
        return existing_file(Path(word), info)
    except (ValueError, OSError, RuntimeError):
        return word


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
    def _usable_names(cls, inputs: dict[str, Input], info: ValidationInfo) -> dict[str, Input]:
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
        return {**self.decisions, **self.instances}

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
