"""Sending a journal to MLflow. Any event may be sent twice, and is recorded once."""

import getpass
import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import Timeout

from orchestrator.errors import RunError
from orchestrator.tracking.journal import JOURNAL_FORMAT, Journal, Line, append, journals, read
from orchestrator.tracking.model import publish
from orchestrator.tracking.store import Store, cause, error_code, pages
from orchestrator.tracking.trust import describe_versions
from orchestrator.tracking.views import add_tuning_view, experiment_tags, renew_views

if TYPE_CHECKING:
    from mlflow import MlflowClient

# JOURNAL/NUMBER finds a run whose receipt was lost. A run with no parent has JOURNAL/top.
KEY_TAG = "orchestrator.key"
PARENT_TAG = "mlflow.parentRunId"
ORIGIN_TAG = "orchestrator.origin"  # the id that a run had in the home from which it was sent
CONTEXT_TAG = "mlflow.data.context"
# Sending again would not change these answers.
_REFUSALS = ("INVALID_PARAMETER_VALUE", "RESOURCE_DOES_NOT_EXIST")

_log = logging.getLogger("orchestrator")


def send_journals(home: Path) -> int:
    """Send what earlier runs left in the home, and return how many runs that was.

    Runs whose driver died end as KILLED. Everything goes to the store that is set now, even if it
    was written for another. Raises RunError if any of it cannot be sent.
    """
    store = Store.of(home)
    sent, failures = 0, []
    for journal in journals(store.home):
        with _abandoned(journal) as abandoned:
            if abandoned:
                with store.client() as client:
                    try:
                        _send(store, client, journal)
                        sent += 1
                    except Exception as error:
                        failures.append(f"{journal.folder}: {cause(error)}")
    if failures:
        raise RunError("\n".join([f"Sent {sent} runs to {store.name}, but not:", *failures]))
    return sent


def send_leftovers(store: Store, client: "MlflowClient") -> None:
    """Send the journals that were meant for this store. A failure is left for ``sync`` to tell."""
    for journal in journals(store.home):
        with suppress(Exception), _abandoned(journal) as abandoned:
            if abandoned and journal.header.get("store") == store.name:
                _send(store, client, journal)


@contextmanager
def _abandoned(journal: Journal) -> Iterator[bool]:
    """Take over a journal if its driver is gone and nobody else has taken it."""
    with ExitStack() as locks:
        try:
            locks.enter_context(journal.lock("driver").acquire(timeout=0))
            # A dead driver's sender needs a moment to notice.
            locks.enter_context(journal.lock("sender").acquire(timeout=10))
        except (Timeout, FileNotFoundError):
            taken = False
        else:
            taken = journal.events.exists()
            if not taken:
                journal.remove()
        yield taken


def _send(store: Store, client: "MlflowClient", journal: Journal) -> None:
    if journal.header:
        replay = Replay(store, client, journal)
        replay.advance()
        replay.finish()
        for refusal in replay.refusals:
            _log.warning(refusal)
    journal.remove()


class Replay:
    """A journal's progress towards one store, taken up from its receipts."""

    def __init__(self, store: Store, client: "MlflowClient", journal: Journal) -> None:
        lines = read(journal.events)
        header, self._offset = lines[0]
        if header.get("format") != JOURNAL_FORMAT:
            raise RunError(
                f"the journal has format {header.get('format')}, and this release reads format "
                f"{JOURNAL_FORMAT}. Upgrade grid-orchestrator."
            )
        self.refusals: list[str] = []
        self._client = client
        self._journal = journal
        self._receipts = journal.receipts(store)
        self._ids: dict[int, str] = {}
        self._statuses: dict[int, str] = {}
        self._postponed: list[Line] = []
        self._to_delete: set[str] = set()
        self._last_ms = lines[-1][0].get("time_ms")
        # Only the first event without a receipt can have reached MLflow before.
        self._repeated = True
        for receipt, _ in read(self._receipts):
            self._note(receipt)
        experiment = open_experiment(store, client, header["experiment"])
        self._experiment = str(experiment.experiment_id)
        if experiment.lifecycle_stage == "deleted":
            self._restore_experiment()
        self._delete_again()

    @property
    def ended(self) -> bool:
        return 0 in self._statuses

    def advance(self) -> None:
        """Send the events that have no receipt yet."""
        for event, offset in read(self._journal.events, self._offset):
            receipt = {"offset": offset, "run": event["run"]}
            try:
                with self._unless_refused(event["kind"]):
                    if event["kind"] == "start":
                        receipt["id"] = self._start(event)
                    elif event["run"] in self._ids:
                        receipt |= self._apply(event)
            except Exception:
                if "files" not in event:
                    raise
                # If only the artifact store fails, the metrics and statuses need not wait for it.
                self._client.get_experiment(self._experiment)
                receipt["postponed"] = event
            if event["kind"] == "end":
                receipt["status"] = event["status"]
            if event["kind"] == "policy":  # the driver waits for this, whatever became of it
                receipt["policy"] = True
            self._keep(receipt)
            self._last_ms, self._repeated = event["time_ms"], False

    def finish(self) -> None:
        """End the runs that are still open as the top run ended, or as KILLED if it never did."""
        status = self._statuses.get(0, "KILLED")
        for number in sorted(self._ids.keys() - self._statuses.keys(), reverse=True):
            with self._unless_refused("end"):
                self._client.set_terminated(self._ids[number], status, self._last_ms)
            self._keep({"run": number, "status": status})
        for event in self._postponed:
            with self._unless_refused(event["kind"]):
                self._apply(event)
        if 0 in self._ids:
            with self._unless_refused("verdict"):
                describe_versions(self._client, self._ids[0])
        self._keep({"complete": True})

    def _restore_experiment(self) -> None:
        """A deleted experiment keeps its name, and restoring it revives all of its runs."""
        from mlflow.entities import ViewType

        client = self._client
        runs = pages(client.search_runs, [self._experiment], run_view_type=ViewType.DELETED_ONLY)
        # Noted first, so that whoever takes over after a crash deletes the rest.
        deleted = {run.info.run_id for run in runs} - set(self._ids.values())
        self._keep({"to_delete": sorted(deleted)})
        try:
            client.restore_experiment(self._experiment)
        except Exception:
            # Another run may have been quicker.
            if client.get_experiment(self._experiment).lifecycle_stage == "deleted":
                raise

    def _delete_again(self) -> None:
        for run_id in sorted(self._to_delete):
            try:
                self._client.delete_run(run_id)
            except Exception as error:
                if error_code(error) not in _REFUSALS:  # it is gone already
                    raise
            self._keep({"deleted": run_id})

    @contextmanager
    def _unless_refused(self, kind: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if error_code(error) not in _REFUSALS:
                raise
            self._refuse(f"MLflow refused a run's {kind}: {cause(error)}")

    def _refuse(self, message: str) -> None:
        self.refusals.append(message)
        self._keep({"refused": message})

    def _keep(self, receipt: Line) -> None:
        append(self._receipts, receipt)
        self._note(receipt)

    def _note(self, receipt: Line) -> None:
        self._offset = receipt.get("offset", self._offset)
        self._to_delete.update(receipt.get("to_delete", ()))
        self._to_delete.discard(receipt.get("deleted", ""))
        if "postponed" in receipt:
            self._postponed.append(receipt["postponed"])
        if "id" in receipt:
            self._ids[receipt["run"]] = receipt["id"]
        if "status" in receipt:
            self._statuses[receipt["run"]] = receipt["status"]

    def _start(self, event: Line) -> str:
        top = event["run"] == 0 and not event.get("parent_id")
        key = f"{self._journal.folder.name}/{'top' if top else event['run']}"
        if self._repeated:
            query = f"tags.`{KEY_TAG}` = '{key}'"
            if found := self._client.search_runs([self._experiment], query):
                return str(found[0].info.run_id)
        tags = {KEY_TAG: key, "mlflow.source.name": "orchestrator", "mlflow.source.type": "LOCAL"}
        with suppress(KeyError, OSError):  # a container's user may have no name
            tags["mlflow.user"] = getpass.getuser()
        if parent := event.get("parent_id") or self._ids.get(event.get("parent", -1)):
            tags[PARENT_TAG] = parent
        tags |= event.get("tags", {})
        run = self._client.create_run(self._experiment, event["time_ms"], tags, event["name"])
        return str(run.info.run_id)

    def _apply(self, event: Line) -> Line:
        """Returns what the receipt is to say."""
        client, run_id = self._client, self._ids[event["run"]]
        files = self._journal.files / event.get("files", "")
        if "files" in event and not files.is_dir():
            self._refuse(f"A run's {event['kind']} cannot be sent: {files} is gone")
            return {}
        match event["kind"]:
            case "log":
                client.log_batch(run_id, **_batch(event), synchronous=True)
            case "dataset":
                client.log_inputs(run_id, [dataset_input(event, run_id)])
            case "artifacts":
                client.log_artifacts(run_id, str(files))
            case "table":
                client.log_artifacts(run_id, str(files))
                mark_table(client, run_id, event["path"])
            case "tuning":
                add_tuning_view(client, self._experiment)
            case "policy":
                return {"version": publish(client, self._experiment, run_id, files, event)}
            case "end":
                client.set_terminated(run_id, event["status"], event["time_ms"])
        return {}


def open_experiment(store: Store, client: "MlflowClient", name: str) -> Any:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        # A server chooses the place itself. A database's client would choose ./mlruns.
        location = None if store.is_server else store.artifacts.as_uri()
        try:
            return client.get_experiment(
                client.create_experiment(name, location, experiment_tags())
            )
        except Exception:
            # Another run may have been quicker.
            if (experiment := client.get_experiment_by_name(name)) is None:
                raise
    renew_views(client, experiment)
    return experiment


def _batch(event: Line) -> dict[str, list[Any]]:
    from mlflow.entities import Metric, Param, RunTag

    when = event["time_ms"], event["step"]
    return {
        "metrics": [Metric(key, value, *when) for key, value in event["metrics"].items()],
        "params": [Param(key, value) for key, value in event["params"].items()],
        "tags": [RunTag(key, value) for key, value in event["tags"].items()],
    }


def dataset_input(event: Line, run_id: str) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    # MLflow's digest holds 36 characters, so the profile keeps the whole one.
    profile = json.dumps({"num_rows": event["rows"], "digest": event["digest"]})
    kind, source = "code", json.dumps({"tags": {}})
    if path := event.get("path"):  # MLflow loads a source of this kind from any artifact's address
        kind, source = "local", json.dumps({"uri": f"runs:/{run_id}/{path}"})
    dataset = Dataset(
        event["name"], event["digest"][:36], kind, source, event.get("schema"), profile
    )
    return DatasetInput(dataset, [InputTag(CONTEXT_TAG, event.get("context", "training"))])


def mark_table(client: "MlflowClient", run_id: str, path: str) -> None:
    """What ``log_table`` does to make the UI show a table, without its appending on a retry."""
    tag = "mlflow.loggedArtifacts"
    tables = json.loads(client.get_run(run_id).data.tags.get(tag, "[]"))
    if (entry := {"path": path, "type": "table"}) not in tables:
        client.set_tag(run_id, tag, json.dumps([*tables, entry]))
