"""The ``task`` section of a load-shedding study."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    Tag,
    model_validator,
)

from orchestrator.sections import Settings
from orchestrator.settings.factors import Factors
from orchestrator.task import InputFile, TaskSettings


class Unit(Settings):
    """A thermal unit. Its governor is gain · (1 + b1 s) / (1 + a1 s + a2 s²)."""

    min_mw: PositiveFloat
    max_mw: PositiveFloat
    rating_mva: PositiveFloat
    inertia_s: PositiveFloat
    """The inertia constant H, on the unit's rating."""
    gain_pu: NonNegativeFloat
    """The inverse of the droop, on the unit's rating."""
    b1_s: NonNegativeFloat
    a1_s: PositiveFloat
    a2_s2: PositiveFloat
    c0: float
    """An hour's running at p MW costs c0 + c1 p + c2 p²."""
    c1: float
    c2: NonNegativeFloat
    start_cost: NonNegativeFloat

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_mw > self.max_mw:
            raise ValueError(f"min_mw ({self.min_mw:g}) is above max_mw ({self.max_mw:g})")
        return self


class Relay(Settings):
    """Opens a block of load once the frequency and its slope have both been low for a while."""

    block: int
    """The block's number. Several relays may open one block."""
    demand_percent: float = Field(gt=0, le=100)
    """The block's size."""
    below_hz: PositiveFloat
    slope_hz_per_s: float = Field(0.0, le=0)
    """The slope must be below this. With 0, any fall counts."""
    delay_s: NonNegativeFloat


class Hour(Settings):
    day: Annotated[str, BeforeValidator(str)] = "1"
    """Consecutive hours with the same name are scheduled together."""
    demand_mw: PositiveFloat
    renewables_mw: NonNegativeFloat


def _form(value: Any) -> str:
    return "file" if isinstance(value, str | Path) else "rows"


_File = Annotated[InputFile, Tag("file")]
_Units = Annotated[_File | Annotated[tuple[Unit, ...], Tag("rows")], Discriminator(_form)]
_Relays = Annotated[_File | Annotated[tuple[Relay, ...], Tag("rows")], Discriminator(_form)]
_Hours = Annotated[_File | Annotated[tuple[Hour, ...], Tag("rows")], Discriminator(_form)]


class DispatchSettings(Settings):
    """The dispatches whose outages are labelled, after Algorithm 1 of Rajabdorri et al."""

    low_mw: PositiveFloat = 16.0
    """The least thermal generation."""
    high_mw: PositiveFloat = 36.0
    """The most thermal generation."""
    step_mw: PositiveFloat = 0.5
    """The spacing of a unit's levels."""
    keep: int = Field(500, ge=1, le=100_000)
    """The cheapest dispatches kept for each total, with their ties."""
    renewables_mw: NonNegativeFloat = 9.0
    """The scheduling model's training rows add up to this much renewable power to the demand."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low_mw > self.high_mw:
            raise ValueError(f"low_mw ({self.low_mw:g}) is above high_mw ({self.high_mw:g})")
        if self.high_mw > 2000 * self.step_mw:
            raise ValueError(f"step_mw ({self.step_mw:g}) must be at least high_mw / 2000")
        return self


class RefitSettings(Settings):
    """What a round of refinement schedules and learns from."""

    spread: float = Field(0.05, ge=0, le=0.5)
    """A drawn day is one of `days` with its demand moved by up to this share, and each hour by up
    to half as much again. Renewables move four times as far."""
    weight: PositiveFloat = 20.0
    """What an outage of a schedule counts in training, against 1 for a sampled one."""
    underestimate_weight: PositiveFloat = 60.0
    """The same where the model fell short by more than 1 % of the demand."""


class UnseenSettings(Settings):
    """The days of the certificate: the demand of one of `days`, and the renewables of any."""

    demand: Factors = (0.85, 1.05)
    """The range of a day's factor on its demand."""
    renewables: Factors = (0.5, 1.5)
    """The same for its renewables."""
    hourly: float = Field(0.025, ge=0, le=0.25)
    """Each hour's demand moves by up to this share more, and its renewables four times as far."""


class LoadSheddingSettings(TaskSettings):
    kind: str = "load_shedding"
    units: _Units | None = None
    """A table's path, or its rows. Units are numbered from 1 in order. By default La Palma's."""
    relays: _Relays | None = None
    """A table's path, or its rows. By default La Palma's."""
    days: _Hours | None = None
    """The hours on which the methods are compared: a table's path, or its rows. By default one
    day of each season on La Palma."""
    nominal_hz: PositiveFloat = 50.0
    breaker_s: NonNegativeFloat = 0.2
    """From a relay's decision until its block is open."""
    step_s: float = Field(0.01, ge=1e-4, le=0.1)
    """Of the integration and the relays' sampling. Delays are rounded to whole steps."""
    horizon_s: float = Field(30.0, ge=1, le=600)
    max_rocof_hz_per_s: PositiveFloat = 2.5
    """No dispatch may let the frequency fall faster than this just after an outage."""
    max_dip_hz: PositiveFloat = 3.0
    """An hour is verified if no outage takes the frequency further below nominal than this."""
    max_final_error_hz: PositiveFloat = 0.5
    """It must also end this close to nominal after every outage."""
    screen: bool = True
    """Whether each schedule is simulated as it is made, and a failing hour scheduled again."""
    price_per_mw: NonNegativeFloat = 10.0
    """Of shedding, for each outage and hour: the chance of the trip times the cost of the load."""
    other_prices_per_mw: tuple[NonNegativeFloat, ...] = (50.0,)
    """Further prices at which the study compares the methods."""
    min_saving_percent: float | None = None
    """A target: the policy's schedules save this much on the baseline, and beat the control. It
    is judged on the certification's days, or without those on `days`."""
    currency: str = "€"
    """Names the unit of all costs in the report."""
    fuel_blocks: int = Field(3, ge=1, le=20)
    """Equal linear pieces that stand in for a unit's quadratic cost."""
    solver: Literal["decomposition", "milp"] = "decomposition"
    """`decomposition` finds the MILP's optimum hour by hour. `milp` hands the whole day to HiGHS,
    within `solve.gap` and `solve.time_limit_s`."""
    paper_splits: int = Field(5, ge=1, le=100)
    """Random splits of the paper's set, over which its test errors are averaged."""
    dispatches: DispatchSettings = DispatchSettings()
    refit: RefitSettings = RefitSettings()
    unseen: UnseenSettings = UnseenSettings()
