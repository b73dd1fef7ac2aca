"""What makes MLflow's UI open on a study's results. A UI that ignores these still has the data."""

import json
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mlflow import MlflowClient

_VERDICTS = "mlflow.sharedViewState.verdicts"
_VERDICT_METRICS = ("failure_rate_bound", "cost_gap_percent", "mean_cost", "simulations")
_MARGIN_METRICS = ("margin", "failure_rate", "cost_gap_percent", "mean_cost", "test_error")


def experiment_tags() -> dict[str, str]:
    """The kind of experiment, which is not a generative model's, and two saved views."""
    return {
        "mlflow.experimentKind": "custom_model_development",
        _VERDICTS: _view(
            "Verdicts", selectedColumns=[*_columns(_VERDICT_METRICS), "tags.`result`"]
        ),
        "mlflow.sharedViewState.margins": _view(
            "Margins",
            selectedColumns=_columns(_MARGIN_METRICS),
            searchFilter="tags.kind = 'margin trial'",
            runsHiddenMode="SHOW_ALL",
        ),
    }


def landing_page(client: "MlflowClient") -> str:
    """The path of the latest study's verdicts. The UI's own first page is for generative models."""
    ours = [e.experiment_id for e in client.search_experiments() if _VERDICTS in e.tags]
    if not ours or not (latest := client.search_runs(ours, max_results=1)):
        return ""
    options = "workflowType=machine_learning&viewStateShareKey=verdicts"
    return f"/#/experiments/{latest[0].info.experiment_id}/runs?{options}"


def _columns(metrics: tuple[str, ...]) -> list[str]:
    return [f"metrics.`{name}`" for name in metrics]


def _view(name: str, **state: object) -> str:
    created_ms = time.time_ns() // 1_000_000
    return json.dumps({"name": name, "createdAt": created_ms, "state": json.dumps(state)})
