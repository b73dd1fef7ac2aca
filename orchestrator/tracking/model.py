"""A policy as an MLflow model: its own files and this loader, with nothing pickled."""

import json
import math
import os
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator import __version__
from orchestrator.errors import InputError, RunError
from orchestrator.storage.registration import Registration
from orchestrator.tracking.journal import Line
from orchestrator.tracking.store import error_code
from orchestrator.tracking.transit import escape_names, restore
from orchestrator.tracking.trust import certificate_tags, warn_if_uncertified

if TYPE_CHECKING:
    import pandas as pd
    from mlflow import MlflowClient

    from orchestrator.publishing.policy import Policy

_PARAMS = ("verify", "uncertified")

MODEL_NAME = "policy"
# Where MLflow puts the policy's folder inside a model.
POLICY_PATH = "data/policy"

# MLflow's server answers 504 after so many seconds, unless `--timeout` says otherwise. One call of
# a simulator may take longer, and has a time-out of its own.
_TIMEOUT, _USUAL_S, _PATIENT_S = "MLFLOW_SCORING_SERVER_REQUEST_TIMEOUT", "60", "604800"
_SERVED = "__pyfunc_model_path__"  # is set in the server's processes


@dataclass(frozen=True)
class PolicyModel:
    policy: "Policy"
    verifying: "Policy"
    """A second copy, so that a slow simulator holds up no request that does without it."""
    # A server calls from several threads, and a task has one model and one simulator.
    _turns: dict[bool, threading.Lock] = field(
        default_factory=lambda: {False: threading.Lock(), True: threading.Lock()}
    )

    def predict(self, instances: Any, params: Any = None) -> "pd.DataFrame":
        """As ``Policy.decide``, with None for a missing value, since JSON has no NaN."""
        import pandas as pd
        from mlflow.exceptions import MlflowException

        verify, uncertified = (bool((params or {}).get(name)) for name in _PARAMS)
        policy = self.verifying if verify else self.policy
        try:
            with self._turns[verify]:
                made = policy.decide(pd.DataFrame(instances), verify, uncertified)
        except InputError as error:  # the server shows the message of MLflow's own errors only
            raise MlflowException.invalid_parameter_value(str(error)) from error
        except RunError as error:
            raise MlflowException(str(error)) from error
        gaps = made.isna() | made.isin([math.inf, -math.inf])
        for name in made.columns[gaps.any()]:
            made[name] = made[name].astype(object).where(~gaps[name], None)
        return made


def _load_pyfunc(folder: str) -> PolicyModel:
    """MLflow's entry point. Every logged model names this module, so it must not move."""
    from orchestrator.publishing.policy import Policy

    restore(Path(folder))
    policy = Policy.load(Path(folder))
    warn_if_uncertified(f"this policy of {policy.study}", policy)
    if _SERVED in os.environ and os.environ.get(_TIMEOUT, _USUAL_S) == _USUAL_S:
        os.environ[_TIMEOUT] = _PATIENT_S  # the server reads it once the model is loaded
    return PolicyModel(policy, replace(policy))


def logged_model(client: "MlflowClient", experiment_id: str, run_id: str) -> Any:
    """The run's policy as MLflow's ``LoggedModel``, or None."""
    query = f"name = '{MODEL_NAME}' AND source_run_id = '{run_id}'"
    return next(iter(client.search_logged_models([experiment_id], query)), None)


def versions(client: "MlflowClient", name: str, run_id: str) -> list[int]:
    """The versions of ``name`` that a run registered. The name stays out of the filter."""
    found = client.search_model_versions(f"run_id = '{run_id}'")
    return [int(version.version) for version in found if version.name == name]


def publish(
    client: "MlflowClient", experiment_id: str, run_id: str, snapshot: Path, event: Line
) -> int | None:
    """Log the policy in a snapshot, and return its version if the event registers it.

    Steps that are already done are skipped.
    """
    name, model = event["name"], logged_model(client, experiment_id, run_id)
    model = model or client.create_logged_model(experiment_id, MODEL_NAME, source_run_id=run_id)
    with tempfile.TemporaryDirectory(dir=snapshot) as scratch:
        if model.status != "READY":
            folder = Path(scratch) / "model"
            _save(snapshot, folder, run_id, model.model_id, event.get("requirements"))
            escape_names(folder / POLICY_PATH)
            client.log_model_artifacts(model.model_id, str(folder))
            client.finalize_logged_model(model.model_id, "READY")
        version = max(versions(client, name, run_id), default=None)
        if version is None:
            _link(client, run_id, model)
        if version is None and event.get("register", True):
            tags = certificate_tags(snapshot / "policy") | event.get("tags", {})
            version = _register(client, name, run_id, model, tags)
        Registration(run_id, name, version).write(Path(scratch, "last", POLICY_PATH))
        client.log_model_artifacts(model.model_id, str(Path(scratch, "last")))
    return version


def _link(client: "MlflowClient", run_id: str, model: Any) -> None:
    from mlflow.entities import LoggedModelOutput

    outputs = client.get_run(run_id).outputs
    if not (outputs and outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step=0)])


def _register(
    client: "MlflowClient", name: str, run_id: str, model: Any, tags: dict[str, str]
) -> int:
    try:
        client.create_registered_model(name)
    except Exception as error:
        if error_code(error) != "RESOURCE_ALREADY_EXISTS":
            raise
    source = model.artifact_location
    return int(
        client.create_model_version(name, source, run_id, tags, model_id=model.model_id).version
    )


def rehearse(parent: Path) -> None:
    """Save an empty model. MLflow's first save scans every installed package; later ones do not."""
    with suppress(Exception), tempfile.TemporaryDirectory(dir=parent) as scratch:
        (Path(scratch) / "policy").mkdir()
        _save(Path(scratch), Path(scratch) / "model", "", "", None)


def _save(
    snapshot: Path, folder: Path, run_id: str, model_id: str, requirements: list[str] | None
) -> None:
    import mlflow.pyfunc
    import pandas as pd
    from mlflow.models import Model, ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    example = None
    if (path := snapshot / "example.json").exists():
        example = pd.DataFrame(**json.loads(path.read_text(encoding="utf-8")))
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(snapshot / "policy"),
        mlflow_model=Model(run_id=run_id, model_id=model_id),
        input_example=example,
        # A schema of the input would refuse whole numbers in a column of floats.
        signature=ModelSignature(
            params=ParamSchema([ParamSpec(name, "boolean", False) for name in _PARAMS])
        ),
        pip_requirements=requirements or [f"grid-orchestrator=={__version__}"],
    )
