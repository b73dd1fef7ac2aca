"""How a study names its simulator, and all that running it depends on."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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

from orchestrator.contract.calls import Input
from orchestrator.data.credentials import STAND_IN
from orchestrator.sections import InputFile, Settings, existing_file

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


def _variable(name: str) -> str:
    if not (name.isascii() and name.isidentifier()):
        raise ValueError("write the name of an environment variable, and never its value")
    return name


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
    secrets: list[Annotated[str, AfterValidator(_variable)]] = Field([], exclude_if=operator.not_)
    """Names of environment variables that the simulator needs, and whose values are never stored.
    In a command, `{secret:NAME}` stands for one."""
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

    @property
    def secret_names(self) -> list[str]:
        in_command = (name for word in self.command or () for name in STAND_IN.findall(str(word)))
        return list(dict.fromkeys([*self.secrets, *in_command]))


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


@dataclass(frozen=True)
class Setup:
    """A simulator, with what one study gives it and asks of it."""

    simulator: SimulatorSettings
    inputs: Mapping[str, Input]
    """All of the problem's, also those that the simulator does not get."""
    cases: Sequence[Mapping[str, Any]]
    """The values of each scenario."""
    accept: str
    output_types: Mapping[str, str]
    """Of the outputs that ``accept`` or the simulator's settings name."""
    cost_outputs: tuple[str, ...]
    files: Sequence[Path]

    @property
    def simulated(self) -> dict[str, Input]:
        return {name: item for name, item in self.inputs.items() if item.simulated}
