"""The ``task`` section of a small-signal study."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from orchestrator.sections import Settings, TaskSettings

from ..network import NetworkSource

# YAML reads a bus number as an integer, and `--set` or JSON as text.
Name = Annotated[str, BeforeValidator(str)]
Outputs = Literal["margins", "all", "verdict"]


class MachineSettings(Settings):
    """A sixth-order machine with an IEEE type 1 exciter, per unit on its own rating."""

    rating_mva: PositiveFloat
    """The base of the other figures."""
    ra: NonNegativeFloat = 0.0
    """Armature resistance."""
    xd: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    """Synchronous, transient and subtransient reactance of the d axis."""
    xq: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    """The same for the q axis."""
    td_s: tuple[PositiveFloat, PositiveFloat]
    """Transient and subtransient open-circuit time constant of the d axis."""
    tq_s: tuple[PositiveFloat, PositiveFloat]
    """The same for the q axis."""
    starting_time_s: PositiveFloat
    """Twice the inertia constant H."""
    damping: NonNegativeFloat = 2.0
    """Power for each unit of speed deviation, D."""
    ka: PositiveFloat
    """The amplifier's gain."""
    ta_s: PositiveFloat = 0.02
    """The amplifier's time constant."""
    kf: NonNegativeFloat
    """The rate feedback's gain."""
    tf_s: PositiveFloat = 1.0
    """The rate feedback's time constant."""
    ke: float = 1.0
    """The field circuit's constant."""
    te_s: PositiveFloat
    """The field circuit's time constant."""
    tr_s: PositiveFloat = 0.001
    """The voltage measurement's time constant."""
    ae: NonNegativeFloat = 0.0006
    """The exciter saturates by ae · exp(be · |vf|)."""
    be: NonNegativeFloat = 0.9
    """See `ae`."""

    @model_validator(mode="after")
    def _falling(self) -> Self:
        for name in ("xd", "xq", "td_s", "tq_s"):
            values = list(getattr(self, name))
            if values != sorted(values, reverse=True):
                raise ValueError(f"{name} must run from the largest value down, not {values}")
        return self


class GeneratorSettings(Settings):
    """What is left out stays as the case has it."""

    machine: Name
    """Its entry in `machines`."""
    voltage_pu: PositiveFloat | None = None
    """The set-point."""
    min_mw: float | None = None
    max_mw: float | None = None
    min_mvar: float | None = None
    max_mvar: float | None = None


class ClearanceSettings(Settings):
    """On a budget, by how much each limit is tightened before it is learnt.

    It covers the rare corners between the planes, which no decision met while the margins were set.
    """

    static_mw: float = Field(0.02, ge=0)
    """As a distance between dispatches, whatever the limit's own unit."""
    upper_mw: float = Field(0.25, ge=0)
    """In its place for upper limits. Their flows are convex, and so rise above any tangent."""
    slow_damping: float = Field(0.0007, ge=0, lt=1)
    """For the modes up to 1 Hz, whose damping falls steeply."""
    fast_damping: float = Field(0.0005, ge=0, lt=1)
    """For the others, and for `min_damping` where the bands are not told apart."""


class PriceSettings(Settings):
    """An instance is a price for each generator, drawn evenly from this range."""

    low: NonNegativeFloat = 5.0
    high: PositiveFloat = 20.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low}) must not be above high ({self.high})")
        return self


class LossSettings(Settings):
    tolerance: float = Field(0.01, gt=0, lt=1)
    """The losses have settled when the MILP's are within this share of the power flow's."""
    rounds: int = Field(10, ge=1, le=100)
    """Most MILPs for one decision."""


class SamplingSettings(Settings):
    uniform_share: float = Field(0.45, gt=0, le=1)
    """Of the training rows. The others are secure ones, moved at random."""
    spread_mw: PositiveFloat = 7.0
    """The standard deviation of such a move, for each generator."""


class ComparisonSettings(Settings):
    instances: int = Field(125, ge=0, le=100_000)
    """Latin hypercube price draws on which the methods are compared. With 0 they are not."""
    seed: int = Field(0, ge=0)
    """Of these draws alone, so that studies with different seeds meet the same ones."""
    margins: tuple[NonNegativeFloat, ...] = (0.0, 4.0, 8.0)
    """Margins besides the tuned one at which the draws are decided."""
    plain: bool = True
    """Whether the surrogate as it was before refinement decides at these margins too."""


class SmallSignalSettings(TaskSettings):
    kind: str = "small_signal"
    network: NetworkSource
    """A pandapower case by name, or the path of a MATPOWER .m or pandapower .json file."""
    frequency_hz: PositiveFloat = 60.0
    min_damping: float = Field(0.03, ge=0, lt=1)
    """The least damping ratio of any mode in any case, as a fraction."""
    exempt_outages: tuple[str, ...] = ()
    """Branches that are never lost, as in `7-8`. Every other one is a case."""
    ratings_mva: dict[str, PositiveFloat] = Field(default={})
    """Ratings in place of the case's own, as in `1-2: 472`."""
    rating_factor: PositiveFloat = 1.0
    """A branch's limit is its rating times this."""
    voltage_limits_pu: tuple[PositiveFloat, PositiveFloat] | None = None
    """The lowest and highest voltage of all buses, in place of the case's own."""
    slack_reactive_limits: bool = True
    """Whether the slack generator must stay within its reactive limits."""
    machines: dict[Name, MachineSettings]
    """Kinds of machine, by any name."""
    generators: dict[Name, GeneratorSettings]
    """Every generator of the case, by bus number."""
    outputs: Outputs = "all"
    """`margins`, the default on a budget, adds each case's headrooms and damping ratios. `verdict`
    leaves out `min_damping`, and skips the eigenvalues that cannot change `secure`."""
    narrowing: bool = True
    """Whether each MILP is first confined to a box that provably holds its optimum."""
    clearance: ClearanceSettings = ClearanceSettings()
    prices: PriceSettings = PriceSettings()
    losses: LossSettings = LossSettings()
    sampling: SamplingSettings = SamplingSettings()
    comparison: ComparisonSettings = ComparisonSettings()
