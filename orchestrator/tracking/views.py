"""What makes MLflow's UI open on a study's results. A UI that ignores these still has the data."""

import json
import time
from typing import TYPE_CHECKING, Any

from orchestrator.tracking.store import pages

if TYPE_CHECKING:
    from mlflow import MlflowClient

MARGIN_TRIAL = "margin trial"  # the tag `kind` of the runs that the view Margins shows

_PREFIX = "mlflow.sharedViewState."
# An experiment whose views are older gets today's, once.
_REVISION_TAG, _REVISION = "orchestrator.views", "2"
# In the order of their start, the UI folds runs into their parents, which have no such figures.
_UNFOLDED = {"orderByKey": "attributes.`end_time`", "runsHiddenMode": "SHOW_ALL"}


def experiment_tags() -> dict[str, str]:
    """The kind of experiment, which is not a generative model's, and the views of every method."""
    verdicts = ("failure_rate_bound", "mean_cost", "simulations")
    margins = ("margin", "failure_rate", "mean_cost")
    return {
        "mlflow.experimentKind": "custom_model_development",
        _REVISION_TAG: _REVISION,
        **_view("Verdicts", verdicts, ("result",), "tags.study LIKE '%'"),
        **_view("Margins", margins, ("chosen",), f"tags.kind = '{MARGIN_TRIAL}'", **_UNFOLDED),
    }


def add_tuning_view(client: "MlflowClient", experiment_id: str) -> None:
    """Only once a study has tuned something, as it would be empty before."""
    view = _view("Tuning", ("loss",), ("search", "chosen"), "tags.search LIKE '%'", **_UNFOLDED)
    for key in view.keys() - client.get_experiment(experiment_id).tags.keys():
        client.set_experiment_tag(experiment_id, key, view[key])


def renew_views(client: "MlflowClient", experiment: Any) -> None:
    ours, active = f"{_PREFIX}verdicts" in experiment.tags, experiment.lifecycle_stage == "active"
    if ours and active and experiment.tags.get(_REVISION_TAG) != _REVISION:
        for key, text in reversed(experiment_tags().items()):
            client.set_experiment_tag(experiment.experiment_id, key, text)


def landing_pages(client: "MlflowClient") -> dict[str, str]:
    """The path of each study's verdicts, the latest first."""
    found, options = [], "workflowType=machine_learning&viewStateShareKey=verdicts"
    for experiment in pages(client.search_experiments):
        if f"{_PREFIX}verdicts" in experiment.tags:
            renew_views(client, experiment)
            for run in client.search_runs([experiment.experiment_id], max_results=1):
                path = f"/#/experiments/{experiment.experiment_id}/runs?{options}"
                found.append((run.info.start_time, experiment.name, path))
    return {name: path for _, name, path in sorted(found, reverse=True)}


def _view(
    name: str, metrics: tuple[str, ...], tags: tuple[str, ...], query: str, **more: str
) -> dict[str, str]:
    columns = [*(f"metrics.`{key}`" for key in metrics), *(f"tags.`{key}`" for key in tags)]
    state = {"selectedColumns": columns, "searchFilter": query, **more}
    view = {"name": name, "createdAt": time.time_ns() // 1_000_000, "state": json.dumps(state)}
    return {_PREFIX + name.lower(): json.dumps(view)}
