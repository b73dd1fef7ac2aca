"""The ``task`` section of an AC dispatch study."""

from typing import Literal

from pydantic import Field

from orchestrator.sections import TaskSettings

from ..network import GeneratorName, LoadSettings, NetworkSource


class AcLoadSettings(LoadSettings):
    """A load's active and reactive power take the same factor."""

    low: float = Field(0.8, ge=0)
    high: float = Field(1.0, gt=0)


class AcSettings(TaskSettings):
    kind: str = "ac_dispatch"
    network: NetworkSource
    """A pandapower case by name, or a MATPOWER .m, pandapower .json or PSS/E .raw file."""
    freeze_devices: bool = False
    """Keep DC lines, and PSS/E devices that are not modelled, at the powers that the file gives."""
    outages: Literal["none", "lines", "all"] | tuple[str, ...] = "lines"
    """The branches that can be lost, one at a time, or a list of them, as in `[2-3, 4-5]`.
    `lines` and `all`, which adds the transformers, leave out those that split the grid."""
    skip_outages: tuple[str, ...] = ()
    """Branches whose loss does not count. They keep their ratings."""
    loads: AcLoadSettings = AcLoadSettings()
    cost_per_mwh: dict[GeneratorName, float] = Field(default={})
    """Prices by generator, as in `30: 24.5`, in place of the case's costs."""
    cost_segments: int = Field(24, ge=1, le=1000)
    """Equal linear pieces that stand in for a curved cost when deciding."""
    reference_instances: int = Field(8, ge=0, le=10_000)
    """Fresh instances on which the policy is compared with a local optimum of the AC problem."""
