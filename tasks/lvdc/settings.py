"""The ``task`` section of an LVDC study."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from orchestrator.sections import Settings, TaskSettings

# Table 8 of Gutina et al., in the order of the simulator's columns.
RANGES = {
    "c_ac_f": (1e-5, 5e-3),
    "c_pv_f": (1e-5, 1.5e-3),
    "esr_ac_ohm": (1e-3, 1e-2),
    "esr_pv_ohm": (1e-3, 1e-2),
    "k_ac": (0.1, 2.0),
    "k_pv": (0.1, 2.0),
    "fc_ac_hz": (100.0, 5000.0),
    "fc_pv_hz": (100.0, 5000.0),
    "n_ac": (1.0, 10.0),
    "n_pv": (1.0, 10.0),
    "l_ac_m": (1.0, 200.0),
    "l_pv_m": (1.0, 200.0),
    "l_load1_m": (1.0, 200.0),
    "l_load2_m": (1.0, 200.0),
}
PARAMETERS = tuple(RANGES)
LOADS = ("p_load1_w", "p_load2_w")


class CircuitSettings(Settings):
    """The paper gives the bus voltage. The other constants are assumed."""

    bus_v: PositiveFloat = 380.0
    cable_ohm_per_m: PositiveFloat = 3.5e-3
    """Of both conductors; likewise the inductance."""
    cable_h_per_m: PositiveFloat = 0.6e-6
    droop_ohm: PositiveFloat = 0.72
    """A source's droop resistance at k = 1."""
    sample_time_s: NonNegativeFloat = 10e-6
    """A source's dead time is n times this."""
    load_capacitance_f: PositiveFloat = 40e-6
    load_esr_ohm: PositiveFloat = 20e-3


class BoxSettings(Settings):
    """The largest cube and box that the simulator confirms, by the study's `certify` section."""

    rounds: int = Field(6, ge=0, le=1000)
    """Most rounds of finding a box and sampling it. With 0 no box is sought."""
    cover: Literal["any", "leaf"] = "any"
    """`leaf` counts a tree only if one leaf holds the whole box, as the paper does."""
    margin: float = Field(0.2, ge=0, lt=0.5)
    """The first round's margin: of a forest's vote, or of a network's surplus."""
    samples: int = Field(500, ge=1, le=10_000_000)
    """Designs checked in each round. The certificate draws its own."""
    refit: bool = True
    """Whether a failed round also trains the model again, with the round's designs."""
    work: PositiveFloat = 4.0
    """For one search of a forest, in units of about a second of one core."""


class PaperSettings(Settings):
    """The paper's own queries: no margin, and one leaf of each tree."""

    work: NonNegativeFloat = 10.0
    """For each compiled search on the whole forest, as in `boxes.work`. With 0 they are skipped."""
    parts: int = Field(2, ge=1, le=10_000)
    """Subproblems that such a search hands to the workers at a time."""
    milp_trees: int = Field(3, ge=0)
    """Both back ends answer on this many trees, to check each other. With 0 they do not."""


class LvdcSettings(TaskSettings):
    kind: str = "lvdc"
    circuit: CircuitSettings = CircuitSettings()
    gain_margin_db: float = Field(6.0, ge=0, le=100)
    """A design is stable with at least this gain margin and this phase margin."""
    phase_margin_deg: float = Field(45.0, ge=0, le=180)
    learn_surplus: bool = False
    """Whether the labels say by how much a design passes, for a network to learn."""
    reserve_db: NonNegativeFloat = 0.0
    """The model learns margins this much wider, so that its small errors are harmless."""
    reserve_deg: NonNegativeFloat = 0.0
    ranges: dict[str, tuple[PositiveFloat, PositiveFloat]] = Field(default={})
    """Changes to the paper's ranges, as in `k_ac: [0.5, 1.5]`."""
    constants: dict[str, PositiveFloat] = Field(default={})
    """Parameters that have one value throughout the study. The others are the features."""
    max_load_w: PositiveFloat = 10_000.0
    load_levels: int = Field(3, ge=2, le=100)
    """A design is checked at every pair of this many levels of the two loads, from 0 to full."""
    sampling: Literal["linear", "log"] = "linear"
    """The scale on which the Latin hypercube, and the start designs, are even."""
    log_share: float = Field(0.0, ge=0, le=1)
    """Of the training rows' values, drawn on the log scale. Margins turn fastest at small ones."""
    training_loads: Literal["full", "ends", "sampled"] = "full"
    """`ends` takes the worse of no load and full load, the usual worst. The paper samples."""
    norm: Literal[1, 2, "inf", "changes"] = 1
    """What a decision minimises: a norm of the changes as shares of each range, or their number."""
    weights: dict[str, NonNegativeFloat] = Field(default={})
    """What changing a parameter costs, where that is not 1."""
    keep: tuple[str, ...] = ()
    """Parameters that a decision may not change, such as the lengths of the cables."""
    decision_work: PositiveFloat = 2.0
    """For one decision by a forest, as in `boxes.work`. Then the best so far is taken."""
    start: dict[str, PositiveFloat] = Field(default={})
    """The design for the report's example. By default an unstable one is drawn."""
    boxes: BoxSettings = BoxSettings()
    paper: PaperSettings = PaperSettings()

    @property
    def varied(self) -> dict[str, tuple[float, float]]:
        """The features, with their ranges."""
        ranges = RANGES | self.ranges
        return {name: ends for name, ends in ranges.items() if name not in self.constants}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("ranges", "constants", "weights", "keep", "start"):
            known = PARAMETERS if key in ("ranges", "constants") else tuple(self.varied)
            for name in getattr(self, key):
                if name not in known:
                    raise ValueError(f"{key}: {name!r} is not one of {', '.join(known)}")
        if not self.varied:
            raise ValueError(
                "constants: every parameter is constant, so there is nothing to design"
            )
        for name, (low, high) in self.varied.items():
            if low >= high:
                raise ValueError(f"ranges: {name} must rise, not run from {low:g} to {high:g}")
            if self.start and not low <= self.start.get(name, -1) <= high:
                raise ValueError(f"start: {name} needs a value between {low:g} and {high:g}")
        return self
