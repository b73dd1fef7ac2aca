"""The settings of a study on a table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from orchestrator.task import InputFile, TaskSettings

# A header such as 2024 is a number in YAML.
Column = Annotated[
    str,
    BeforeValidator(lambda v: str(v) if type(v) is int else v, json_schema_input_type=str | int),
]


class TableSettings(TaskSettings):
    path: InputFile | None = None
    """The labelled rows: CSV, TSV, xlsx or Parquet. Only a published policy goes without."""
    label: Column
    """The column that holds each row's label."""
    accept: bool | int | float | str
    """The label of an accepted row. Any other label is a rejection."""
    ignore: list[Column] = Field([])
    """Columns that are not features."""
    bounds: dict[Column, tuple[float, float]] = Field({})
    """`[low, high]` of a feature in an answer; by default its extremes in the table."""
    fixed: list[Column] = Field([])
    """Features that a decision may not change."""
    integer: list[Column] = Field([])
    """Features that take whole numbers only."""
    query: Literal["closest", "adjust"] = "closest"
    """A decision is the nearest accepted point, or one that changes the fewest features."""
    norm: Literal[1, 2, "inf"] = 1
    """The distance of `closest`, over shares of each feature's range. 2 needs a tree model."""
    regions: list[Literal["reliable", "volume"]] = Field([])
    """Also report the largest accepted cube or box. These need a tree model."""
    work_limit: float = Field(5.0, gt=0)
    """Ends one search of a tree model at the same place on any machine. A unit is about 1 s."""
    examples: int = Field(20, ge=0, le=1_000_000)
    """Rejected test rows to decide for the report."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.path is None and not self.bounds:
            raise ValueError("path is required")
        for name, (low, high) in self.bounds.items():
            if low > high:
                raise ValueError(f"the bounds of {name} are reversed: {low:g} > {high:g}")
        return self
