"""All that a home's own database holds of each top run, and its removal."""

import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.tracking.catalogue import copy_of, records_folder
from orchestrator.tracking.replay import KEY_TAG, PARENT_TAG
from orchestrator.tracking.store import Store, pages

if TYPE_CHECKING:
    from mlflow import MlflowClient


@dataclass(frozen=True)
class Tree:
    """A top run, with MLflow's entities of everything under it."""

    experiment: str
    runs: Sequence[Any]
    """Each after its parent."""
    models: Sequence[Any]
    versions: Sequence[Any]

    @property
    def top(self) -> Any:
        return self.runs[0]

    @property
    def id(self) -> str:
        return str(self.top.info.run_id)

    @property
    def study(self) -> str:
        return str(self.top.data.tags.get("study", self.experiment))

    @property
    def deleted(self) -> bool:
        """In MLflow's UI, which leaves it on the disk."""
        return bool(self.top.info.lifecycle_stage != "active")

    @property
    def finished(self) -> bool:
        return self.top.info.status == "FINISHED" and not self.deleted

    def versions_of(self, run_id: str) -> list[Any]:
        """The first is the one that the run registered, and any others are copies of it."""
        own = [version for version in self.versions if version.run_id == run_id]
        return sorted(own, key=lambda version: version.creation_timestamp)

    def folders(self, store: Store) -> list[Path]:
        """Those in the home that hold its files, with the copies that were fetched."""
        locations = [run.info.artifact_uri for run in self.runs]
        locations += [model.artifact_location for model in self.models]
        inside = [path.parent for path in map(store.path_of, locations) if path]
        names = {*(run.info.run_id for run in self.runs), *(m.model_id for m in self.models)}
        copies = [copy_of(store, model.model_id) for model in self.models]
        copies += [records_folder(store.home) / run.info.run_id for run in self.runs]
        return [path for path in (*inside, *copies) if path.name in names and path.is_dir()]


def trees(client: "MlflowClient") -> list[Tree]:
    """Of the runs that this package made, the newest first. Deleted ones are among them."""
    from mlflow.entities import ViewType

    found = pages(client.search_experiments, view_type=ViewType.ALL)
    names = {experiment.experiment_id: experiment.name for experiment in found}
    children, models, versions = (defaultdict[str, list[Any]](list) for _ in range(3))
    order = ["attributes.start_time ASC"]
    for run in pages(client.search_runs, list(names), "", ViewType.ALL, order_by=order):
        children[run.data.tags.get(PARENT_TAG, "")].append(run)
    for model in pages(client.search_logged_models, list(names)):
        models[model.source_run_id].append(model)
    for version in pages(client.search_model_versions):
        # A search leaves the aliases out.
        versions[version.run_id].append(client.get_model_version(version.name, version.version))

    def family(run: Any) -> list[Any]:
        return [run, *(one for child in children[run.info.run_id] for one in family(child))]

    tops = [run for run in children[""] if run.data.tags.get(KEY_TAG, "").endswith("/top")]
    return [
        Tree(
            names[runs[0].info.experiment_id],
            runs,
            [model for run in runs for model in models[run.info.run_id]],
            [version for run in runs for version in versions[run.info.run_id]],
        )
        for runs in map(family, reversed(tops))
    ]


def aliased_runs(client: "MlflowClient") -> dict[str, str]:
    """An alias, as ``name@alias``, for the id of each run whose policy has one."""
    return {
        client.get_model_version(model.name, version).run_id: f"{model.name}@{alias}"
        for model in pages(client.search_registered_models)
        for alias, version in model.aliases.items()
    }


def remove(store: Store, client: "MlflowClient", tree: Tree) -> None:
    """For good. The top run goes last, so that a removal that was cut short can be repeated."""
    # `mlflow gc` does the same, and would also empty every experiment that the UI has deleted.
    backend = client._tracking_client.store
    for version in tree.versions:
        client.delete_model_version(version.name, version.version)
    for folder in tree.folders(store):
        shutil.rmtree(folder)
    for model in tree.models:
        backend._hard_delete_logged_model(model.model_id)
    for run in reversed(tree.runs):
        backend._hard_delete_run(run.info.run_id)


def compact(store: Store) -> None:
    """Give the database's free pages back, unless it is in use."""
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(store.database)) as database:
        database.execute("VACUUM")
