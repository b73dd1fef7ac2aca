"""The settings of a study, as validated models."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializeAsAny,
    ValidationInfo,
    model_validator,
)

Param = bool | int | float | str | list[int] | None


class Settings(BaseModel):
    """The base of every section: frozen, with unknown keys and non-finite numbers refused."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def existing_file(path: Path, info: ValidationInfo) -> Path:
    """Resolve a path against the study file's folder, given as the context's ``base``.

    The context's ``bases`` has the folder of each path that came from elsewhere, such as --set.
    """
    context = info.context or {}
    base = context.get("bases", {}).get(path) or context.get("base", Path.cwd())
    found = (Path(base) / path.expanduser()).resolve()
    if not found.is_file():
        raise ValueError(f"there is no file {found}")
    return found


# Every Path in a task's settings is such a file. Its content enters the keys of cached work, and
# it travels with the policy and with a submitted job.
InputFile = Annotated[Path, AfterValidator(existing_file)]


class TaskSettings(Settings):
    """The base of a task's own settings."""

    kind: str
    """The task's name in the entry point group `orchestrator.tasks`."""


class BudgetSettings(Settings):
    simulations: int | None = Field(None, ge=1, le=1_000_000)
    """Most points simulated before certification, counted also if they are cached."""
    round: int | None = Field(None, ge=1, le=100_000)
    """Points simulated side by side; by default a multiple of 8 near a sixth of those so far."""


class DataSettings(Settings):
    samples: int = Field(2000, ge=10, le=100_000_000)
    """Points to draw and label for training."""
    max_error_rate: float = Field(0.1, ge=0, le=1)
    """The run stops when the simulator crashes or times out on a larger share of points."""


class LearnSettings(Settings):
    model: str = "tree"
    """The learner."""
    trials: int = Field(10, ge=0, le=100_000)
    """Optuna trials. With 0 the learner's defaults and `params` are used as they are."""
    folds: int = Field(3, ge=1, le=100)
    """Cross-validation folds of a trial. With 1, a fifth of the rows is held out once."""
    params: dict[str, Param] = {}
    """Hyperparameters to fix; the others are tuned."""
    test_share: float = Field(0.2, gt=0, lt=1)
    """Share of the rows kept out of all training and tuning, for the test metrics."""
    false_accept_weight: float = Field(1.0, gt=0)
    """What a rejected point predicted as accepted counts in tuning, against 1 for the reverse."""
    size_penalty: float = Field(0.0, ge=0)
    """Added to a trial's loss for each doubling of the MILP's binary variables."""


class RefineSettings(Settings):
    rounds: int = Field(5, ge=0, le=10_000)
    """Rounds of deciding, checking on the simulator and retraining."""
    instances: int = Field(200, ge=1, le=10_000_000)
    """Fresh instances decided in each round."""
    margin: float = Field(0.0, ge=0)
    """The margin while refining. A small one exposes the surrogate's errors."""
    neighbours: int = Field(10, ge=0, le=100_000)
    """Points labelled around each decision that is added to the training rows."""
    max_added: int = Field(100, ge=1)
    """Most decisions added to the training rows in one round, failed ones first."""
    cuts: int = Field(0, ge=0, le=100_000)
    """Most oblique rules traced by bisection in one round. Each costs about 20 labels an input."""
    sliver: float = Field(0.0, ge=0, lt=1)
    """Rejected rows this close inside a rule, as a share of its range, are left to the margin."""


class MarginSettings(Settings):
    value: float | None = Field(None, ge=0)
    """Fixes the margin, so that it is not tuned."""
    trials: int = Field(12, ge=1, le=100_000)
    """Optuna trials, or the number of evenly spaced margins in a sweep."""
    instances: int = Field(300, ge=1, le=10_000_000)
    """Instances that every trial decides."""
    search: Literal["optuna", "sweep"] = "optuna"
    """`sweep` tries evenly spaced margins from 0 to `high` and leaves the surrogate as it is."""
    low: float | None = Field(None, gt=0)
    """Smallest margin that Optuna tries; by default a thousandth of `high`."""
    high: float | None = Field(None, gt=0)
    """Largest margin to try; the default depends on the learner."""
    cost_tolerance_percent: float = Field(0.01, ge=0)
    """Of the safe trials this close in cost to the cheapest, the widest margin is chosen."""
    retrain: bool = True
    """Whether Optuna also tunes the hyperparameters that matter for control."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high})")
        return self


class CertifySettings(Settings):
    instances: int = Field(1000, ge=0, le=10_000_000)
    """Fresh instances of one attempt. With 0 nothing is certified."""
    instances_if_noisy: int | None = Field(None, ge=1, le=10_000_000)
    """In their place, if the emulator finds noise in the simulator, so that some may fail."""
    max_failure_rate: float = Field(0.01, gt=0, lt=1)
    """The target for the bound on the share of failed decisions."""
    confidence: float = Field(0.95, gt=0, lt=1)
    """The confidence of that bound, over all attempts together."""
    attempts: int = Field(1, ge=1, le=20)
    """After a miss, refine and calibrate again and retry. The attempts share the confidence."""


Formulation = Literal["leaf_search", "leaf_lps", "hull", "big_m", "path", "shared", "interval"]


class SolveSettings(Settings):
    formulation: Formulation | None = None
    """How the surrogate is embedded; by default the fastest exact way."""
    time_limit_s: float = Field(60.0, gt=0)
    """For one MILP."""
    gap: float = Field(1e-6, ge=0, lt=1)
    """Relative optimality gap at which a MILP stops."""
    batch: int = Field(25, ge=1)
    """Instances that a worker decides at a time."""


class EquationSettings(Settings):
    count: int | None = Field(None, ge=1, le=200)
    """Publish and certify a policy of at most so many linear equations."""
    terms: int | None = Field(None, ge=1)
    """Most inputs in one equation; by default all."""

    @model_validator(mode="after")
    def _counted(self) -> Self:
        if self.terms and not self.count:
            raise ValueError("terms needs count")
        return self


class PromoteSettings(Settings):
    enabled: bool = True
    """Whether a certified policy takes the alias `champion` unless its holder is cheaper."""
    instances: int = Field(500, ge=1, le=10_000_000)
    """Fresh instances that both policies decide."""


class EngineSettings(Settings):
    kind: Literal["ray", "inline"] = "ray"
    """`inline` runs in one process, with the same results."""
    address: str | None = None
    """A Ray cluster to join; by default a private one is started."""
    workers: int | None = Field(None, ge=1, le=100_000)
    """Workers of the private cluster; by default one for each core."""
    resources: dict[str, Annotated[float, Field(gt=0)]] = {}
    """What the private cluster offers to a simulator's `resources`: custom names, or `gpus`."""
    max_concurrent_simulations: int | None = Field(None, ge=1)
    """Most simulations at once, as for licences, over all workers and a sweep's members."""
    max_simulations: int | None = Field(None, ge=0)
    """The run stops after simulating this many points. Cached ones are free."""


class Study(Settings):
    """A study file."""

    name: str = Field(min_length=1, max_length=200)
    """Names the MLflow experiment, the registered policy and the output folder."""
    description: str = ""
    """One line for listings and the report."""
    seed: int = Field(0, ge=0)
    """Every random draw derives from it."""
    method: Literal["emulator", "tangents", "classifier"] | None = None
    """How the study learns. By default that follows from its task and its other settings."""
    task: SerializeAsAny[TaskSettings]
    budget: BudgetSettings = BudgetSettings()
    data: DataSettings = DataSettings()
    learn: LearnSettings = LearnSettings()
    refine: RefineSettings = RefineSettings()
    margin: MarginSettings = MarginSettings()
    equations: EquationSettings = EquationSettings()
    certify: CertifySettings = CertifySettings()
    solve: SolveSettings = SolveSettings()
    promote: PromoteSettings = PromoteSettings()
    engine: EngineSettings = EngineSettings()

    @property
    def simulates_promotion(self) -> bool:
        """A study on a budget spends simulations on that only if it names their number itself."""
        return self.budget.simulations is None or "instances" in self.promote.model_fields_set
