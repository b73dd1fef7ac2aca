"""How a study declares its decisions, instances, unknowns and coefficients."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from orchestrator.contract.calls import Input, Role
from orchestrator.data.tables import match_columns, read_table
from orchestrator.sections import Settings, existing_file

MOST_INPUTS = 2000  # of a kind, with every element counted

Numbers: TypeAlias = float | list[float]
_FROM_A_COLUMN = ("low", "high", "envelope_from", "mean", "sd")


def optional(default: Any = None, **options: Any) -> Any:
    """A field that is left out where it is not used, as stored work is keyed by the settings."""
    return Field(default, exclude_if=lambda value: value == default, **options)


class Vector(Settings):
    """One number, or with `size` or `names` a vector, whose other keys may then be lists."""

    size: int | None = optional(ge=1, le=MOST_INPUTS)
    """The number of elements. The simulator gets a list."""
    names: list[str] | None = optional(min_length=1, max_length=MOST_INPUTS)
    """The names of the elements. The simulator gets a mapping."""

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.names and self.size not in (None, len(self.names)):
            raise ValueError(f"size is {self.size}, and there are {len(self.names)} names")
        for name in self.names or ():
            if not name or set(name) & set("[]") or self.names.count(name) > 1:  # type: ignore[union-attr]
                raise ValueError(f"the name {name!r} is empty, has a bracket, or stands twice")
        for key, value in self:
            if key != "names" and isinstance(value, list) and len(value) != len(self.elements):
                wanted = (
                    f"there are {len(self.elements)} elements"
                    if self.elements[0] is not None
                    else "no size"
                )
                raise ValueError(f"{key} has {len(value)} values, and {wanted}")
        return self

    @property
    def elements(self) -> list[Any]:
        return list(self.names or range(self.size or 0)) or [None]

    def each(self, value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value] * len(self.elements)

    def _input(self, name: str, key: Any, role: Role, **fields: Any) -> Input:
        if key is None:
            return Input(name, role, **fields)
        return Input(f"{name}[{key}]", role, vector=name, key=key, **fields)


class Bounds(Vector):
    """A decision or an instance. `[low, high]` is short for `{low: ..., high: ...}`."""

    low: Numbers
    high: Numbers
    integer: bool = False
    """Whole numbers only."""
    simulated: bool = True
    """With false the simulator does not get it, as suits a price or a slack generator."""
    envelope_from: Numbers | None = optional()
    """Makes a decision a limit, of which anything from this value up to it may be used."""
    share: Literal["equal"] | None = optional()
    """With `equal`, all elements of a decision get the same share of their `high`."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high, start in zip(
            *map(self.each, (self.low, self.high, self.envelope_from)), strict=True
        ):
            if low > high:
                raise ValueError(f"low ({low:g}) is above high ({high:g})")
            if self.integer and (low % 1 or high % 1 or (start or 0) % 1):
                raise ValueError("the bounds of an integer must be whole numbers")
            # An export limit may start below its range, and an import limit above its range.
            if start is not None and (0 < high < start or start < low < 0):
                raise ValueError(
                    f"envelope_from ({start:g}) lies beyond the range {low:g} to {high:g}. "
                    "It is the least that may be used, and so is usually 0"
                )
        if self.envelope_from is not None and not self.simulated:
            raise ValueError("an envelope must be simulated")
        if self.share and self.elements[0] is None:
            raise ValueError("share is for a vector")
        return self

    def inputs(self, name: str, role: Role) -> list[Input]:
        columns = zip(
            self.elements, *map(self.each, (self.low, self.high, self.envelope_from)), strict=True
        )
        same = {"integer": self.integer, "simulated": self.simulated}
        return [
            self._input(name, key, role, low=low, high=high, envelope_from=start, **same)
            for key, low, high, start in columns
        ]


class Unknown(Vector):
    """What turns out only after the decision. `[low, high]` is uniform, unless a table has it."""

    sd: Numbers | None = None
    """Makes it normal, and independent of all else. `low` and `high` then cut off its tails."""
    mean: Numbers = 0.0
    low: Numbers | None = None
    high: Numbers | None = None
    integer: bool = False
    """Whole numbers only, which are not normal."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.sd is None and "mean" in self.model_fields_set and self.mean != 0:
            raise ValueError("mean needs sd")
        for item in self.inputs("", "unknown"):
            if item.sd is not None and (item.sd < 0 or self.integer):
                raise ValueError("a normal unknown has an sd of 0 or more, and is no integer")
            if item.low > item.high:
                raise ValueError(f"low ({item.low:g}) is above high ({item.high:g})")
            if item.sd is not None and not item.low <= item.mean <= item.high:
                raise ValueError(f"the mean ({item.mean:g}) is not between low and high")
            if self.integer and any(
                math.isfinite(end) and end % 1 for end in (item.low, item.high)
            ):
                raise ValueError("the bounds of an integer must be whole numbers")
        return self

    def inputs(self, name: str, role: Role) -> list[Input]:
        ends = (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )
        columns = zip(self.elements, *map(self.each, (*ends, self.mean, self.sd)), strict=True)
        return [
            self._input(name, key, role, low=low, high=high, integer=self.integer, mean=mean, sd=sd)
            for key, low, high, mean, sd in columns
        ]


def written_out(value: Any, info: ValidationInfo) -> Any:
    """The long form of an input, with a `table`'s columns in place of their names."""
    if isinstance(value, list | tuple):
        if len(value) != 2 or not all(type(end) in (int, float) for end in value):
            raise ValueError(f"write two numbers, [low, high], not {list(value)}")
        return {"low": value[0], "high": value[1]}
    if not isinstance(value, dict):
        return {} if value is None else value
    value = dict(value)
    if "table" in value:
        path = existing_file(Path(str(value.pop("table"))), info)
        named = {key: value[key] for key in _FROM_A_COLUMN if isinstance(value.get(key), str)}
        table = read_table(path, list(dict.fromkeys(named.values())))
        value |= {key: table[column].tolist() for key, column in named.items()}
        if isinstance(column := value.get("names"), str):
            found = match_columns(table.columns, [column], str(path))[column]
            value["names"] = [_label(cell, path) for cell in table.iloc[:, found]]
        value.setdefault("size", len(table))
    if isinstance(value.get("names"), list):  # such as buses, which go by number
        value["names"] = [str(name) if type(name) is int else name for name in value["names"]]
    return value


def _label(cell: Any, path: Path) -> str:
    if cell is None or cell != cell:
        raise ValueError(f"a row of {path} has no name")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _coefficient(value: Any, info: ValidationInfo) -> Any:
    """`{table: ..., column: ...}` becomes a list, or with `names` a mapping."""
    if not isinstance(value, dict):
        return value
    if "table" not in value:
        return {str(key): number for key, number in value.items()}
    if not {"table", "column"} <= set(value) <= {"table", "column", "names"}:
        raise ValueError("write {table: file.csv, column: name}, and perhaps the column of names")
    read = written_out({**value, "low": str(value["column"])}, info)
    names = Vector(names=read.get("names")).names
    return dict(zip(names, read["low"], strict=True)) if names else read["low"]


_Pair = tuple[float, float]
_Tabled = dict[str, Any]
Range = Annotated[
    Bounds, BeforeValidator(written_out, json_schema_input_type=_Pair | Bounds | _Tabled)
]
Spread = Annotated[
    Unknown, BeforeValidator(written_out, json_schema_input_type=_Pair | Unknown | _Tabled | None)
]
Coefficient = Annotated[
    float | list[float] | dict[str, float],
    BeforeValidator(_coefficient, json_schema_input_type=float | list[float] | _Tabled),
]
