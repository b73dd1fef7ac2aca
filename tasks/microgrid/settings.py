"""The ``task`` section of a microgrid study. The defaults are Spiegel and Strasser's feeder."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from orchestrator.sections import InputFile, Settings, TaskSettings
from orchestrator.settings.factors import Factors
from orchestrator.strategies.partitioned import ModeCutSettings, SensitivitySettings, TreeSettings
from orchestrator.strategies.partitioned.mode_model import MAX_BINARIES

from ..network import NetworkSource

HOURS = 24

Method = Literal["sensitivity", "tree", "best"]


class Generator(Settings):
    bus: int
    min_mw: NonNegativeFloat = 0.5
    max_mw: PositiveFloat
    max_mvar: NonNegativeFloat | None = None
    """Reached at the ends of the Q(U) droop. By default equal to `max_mw`."""
    rating_mva: PositiveFloat | None = None
    """By default equal to `max_mw`."""
    cost_per_mwh: float = 90.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_mw >= self.max_mw:
            raise ValueError(f"min_mw ({self.min_mw}) must be below max_mw ({self.max_mw})")
        return self


class Storage(Settings):
    bus: int
    power_mw: PositiveFloat = 1.0
    """Each way. It is also the inverter's rating in MVA."""
    capacity_mwh: PositiveFloat = 0.9
    efficiency: float = Field(0.9, gt=0, le=1)
    """Of a round trip, applied on charging."""
    initial_mwh: NonNegativeFloat = 0.0
    """At the start of the day, and again at its end."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.initial_mwh > self.capacity_mwh:
            raise ValueError(f"initial_mwh ({self.initial_mwh}) is above capacity_mwh")
        return self


class Plant(Settings):
    bus: int
    rating_mva: PositiveFloat


class Deviation(Settings):
    """Factors on the forecast."""

    load: NonNegativeFloat = 1.0
    renewables: NonNegativeFloat = 1.0


class Outage(Settings):
    main_grid: bool = False
    """Whether the main grid is lost."""
    branches: tuple[str, ...] = ()
    """The branches that are lost, as in `2-3`."""


class MustRun(Settings):
    generator: PositiveInt
    """Counted from 1."""
    hours: tuple[Annotated[int, Field(ge=0, lt=HOURS)], ...]
    min_mw: NonNegativeFloat = 0.0


class Rules(Settings):
    """The MILP's operational constraints."""

    must_run: tuple[MustRun, ...] = ()
    max_charging_starts: int | None = Field(None, ge=0)
    """For each storage unit, how often a day it may turn to charging."""
    reserve: bool = False
    """Whether running generators and storage must be able to cover the net demand."""
    idle_storage: tuple[PositiveInt, ...] = ()
    """Units, counted from 1, that stay at 0 MW. Their inverters still support the voltage."""


class UnseenSettings(Settings):
    """The days of the certificate: the profile, with a factor from each of these ranges."""

    load: Factors = (0.8, 1.05)
    pv: Factors = (0.2, 2.0)
    wind: Factors = (0.0, 6.0)
    price: Factors = (0.6, 1.6)
    """On the mean of the buying and selling price. Their difference stays."""
    hourly: float = Field(0.03, ge=0, le=0.25)
    """Each hour's load moves by up to this share more; its weather and price four times as far."""
    compare: tuple[Method, ...] = ("sensitivity",)
    """Further methods that schedule these days too."""


class MicrogridSettings(TaskSettings):
    kind: str = "microgrid"
    network: NetworkSource = "case33bw"
    """A pandapower case by name, or a .m or .json file. Its slack bus is the main grid."""
    profile: InputFile | None = None
    """A table of 24 rows: `hour`, `load_factor`, `buy_price`, `sell_price`, and optionally
    `pv_factor` and `wind_factor`. By default an October weekday."""
    generators: tuple[Generator, ...] = Field(
        (
            Generator(bus=8, max_mw=2.1),
            Generator(bus=13, max_mw=1.69),
            Generator(bus=16, max_mw=1.69),
            Generator(bus=25, max_mw=2.36),
        ),
        min_length=1,
    )
    storage: tuple[Storage, ...] = (Storage(bus=30), Storage(bus=20))
    pv: tuple[Plant, ...] = (Plant(bus=11, rating_mva=0.1), Plant(bus=22, rating_mva=0.1))
    wind: tuple[Plant, ...] = (Plant(bus=14, rating_mva=0.2), Plant(bus=31, rating_mva=0.2))
    exchange_limit_mw: NonNegativeFloat = 10.0
    """With the main grid, each way."""
    min_voltage_pu: float = Field(0.95, gt=0.85, lt=1.15)
    max_voltage_pu: float = Field(1.05, gt=0.85, lt=1.15)
    deviations: dict[str, Deviation] = Field(
        default={
            "shortage": Deviation(load=1.1, renewables=0.9),
            "surplus": Deviation(load=0.9, renewables=1.1),
        },
        min_length=1,
    )
    """By name. The scenarios are each deviation under each outage."""
    outages: dict[str, Outage] = Field(
        default={
            "connected": Outage(),
            "main grid lost": Outage(main_grid=True),
            "line 2-3 lost": Outage(branches=("2-3",)),
        },
        min_length=1,
    )
    """By name. An empty one is the intact grid."""
    rules: Rules = Rules()
    strategy: Method = "best"
    """The method with which the policy schedules a new day."""
    compare: tuple[Method, ...] = ("sensitivity", "tree")
    """Further methods that the study runs beside it."""
    seeds: int = Field(1, ge=1, le=1000)
    """Independent runs of `tree`, side by side. The decisions hold the first."""
    unseen: UnseenSettings = UnseenSettings()
    best: ModeCutSettings = ModeCutSettings()
    sensitivity: SensitivitySettings = SensitivitySettings()
    tree: TreeSettings = TreeSettings()

    @property
    def methods(self) -> tuple[Method, ...]:
        return tuple(dict.fromkeys((self.strategy, *self.compare)))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_voltage_pu >= self.max_voltage_pu:
            raise ValueError("min_voltage_pu must be below max_voltage_pu")
        for rule in self.rules.must_run:
            if rule.generator > len(self.generators):
                raise ValueError(f"rules.must_run: there is no generator {rule.generator}")
            if rule.min_mw > (most := self.generators[rule.generator - 1].max_mw):
                raise ValueError(f"rules.must_run: generator {rule.generator} ends at {most} MW")
        for unit in self.rules.idle_storage:
            if unit > len(self.storage):
                raise ValueError(f"rules.idle_storage: there is no storage unit {unit}")
        if "best" in (*self.methods, *self.unseen.compare) and len(self.generators) > MAX_BINARIES:
            raise ValueError(
                f"the method `best` tries every commitment, and takes at most {MAX_BINARIES} "
                f"generators, not {len(self.generators)}; choose `tree` or `sensitivity`"
            )
        return self
