"""The ``task`` section of an N-1 dispatch study."""

from typing import Literal

from pydantic import Field, PositiveFloat

from orchestrator.sections import Settings, TaskSettings

from ..network import GeneratorName, LoadSettings, NetworkSource


class GeneratorSettings(Settings):
    """What is left out stays as the case has it."""

    min_mw: float | None = None
    max_mw: float | None = None
    cost_per_mwh: float | None = None


class N1Settings(TaskSettings):
    kind: str = "n1_dispatch"
    network: NetworkSource
    """A pandapower case by name, or a MATPOWER .m, pandapower .json or PSS/E .raw file."""
    freeze_devices: bool = False
    """Keep DC lines, and PSS/E devices that are not modelled, at the powers that the file gives."""
    line_limit_mw: PositiveFloat | None = None
    """One limit for all lines, in place of their ratings."""
    branch_limits_mw: dict[str, PositiveFloat] = Field(default={})
    """Limits of single lines or transformers, as in `16-19: 600`. They override all others."""
    transformer_limits: bool = True
    """Whether transformers must stay within their ratings."""
    transformer_outages: bool = False
    """Whether transformers can be lost, as lines can."""
    islanding_outages: bool = True
    """Whether outages that split the grid count. Every island must then be balanced."""
    exempt: tuple[str, ...] = ()
    """Branches with no limit and no outage, as in `23-36`."""
    generators: dict[GeneratorName, GeneratorSettings] = Field(default={})
    """Changes to generators, by bus number. Several at one bus are `30_1` and `30_2`."""
    cost_segments: int = Field(8, ge=1, le=1000)
    """Equal linear pieces that stand in for a curved cost."""
    redispatch_mw: float = Field(100.0, ge=0)
    """How far each generator can move after an outage. With 0, security is preventive."""
    tolerance_mw: float = Field(0.001, ge=1e-6, le=1)
    """By how much a limit, or an island's balance, may be missed."""
    loads: LoadSettings = LoadSettings()
    sampling: Literal["auto", "uniform", "rays"] = "auto"
    """How training dispatches are drawn. `uniform` fills the generators' ranges. `rays` moves
    from a lightly loaded dispatch towards cheap and random ones, within the intact limits.
    `auto` takes `uniform` where a pilot sample gives enough of both classes."""
    rules: Literal["traced", "proved"] = "traced"
    """Where the policy's rules come from. `traced` finds them from the simulator's yes or no,
    beside a learner. `proved` takes from the simulator the rule that each insecure dispatch breaks,
    and is the default of a study file that says nothing on how to learn."""
    timed_instances: int = Field(0, ge=0, le=100_000)
    """Instances on which to time one MILP against one LP for each accepted leaf of the tree."""
