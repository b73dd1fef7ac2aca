"""MLflow's server on loopback, with one worker, no jobs, no telemetry and no Docker."""

import http.client
import os
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from orchestrator.errors import InputError, RunError
from orchestrator.processes import Process, spawn, stop
from orchestrator.tracking.model import POLICY_PATH
from orchestrator.tracking.replay import send_leftovers
from orchestrator.tracking.store import QUIET, Store, without_secrets
from orchestrator.tracking.transit import escape_names
from orchestrator.tracking.views import landing_pages

HOST = "127.0.0.1"


def serve_ui(home: Path, port: int, ready: Callable[[str, Mapping[str, str]], None]) -> None:
    """Serve the home's runs until Ctrl-C. ``ready`` gets the address, and that of each study."""
    store = Store.of(home)
    if store.is_server:
        raise InputError(f"MLFLOW_TRACKING_URI names a server, which has its own UI: {store.name}")
    _check_free(port)
    with suppress(KeyboardInterrupt):
        with store.client() as client:
            send_leftovers(store, client)
            pages, address = landing_pages(client), f"http://{HOST}:{port}"
        for policy in store.artifacts.glob(f"models/*/artifacts/{POLICY_PATH}"):
            escape_names(policy)
        with serving(store, port) as process:
            ready(address, {study: address + page for study, page in pages.items()})
            # MLflow imports Polars if it is there, after which Ctrl-C interrupts no blocking wait.
            while process.poll() is None:
                time.sleep(0.2)
            raise _stopped(store, port)


@contextmanager
def serving(store: Store, port: int) -> Iterator[Process]:
    """A server for an existing database, which answers for as long as the block lasts."""
    path = [folder for folder in os.get_exec_path() if not (Path(folder) / "docker").exists()]
    environment = {
        **QUIET,
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
        "PATH": os.pathsep.join(path),
        # Not an argument, which would show a password to every user of the machine.
        "MLFLOW_TRACKING_URI": store.external or "",
    }
    arguments = [str(store.home), HOST, str(port)]
    process = spawn(f"{__name__}_main", arguments, _log(store, port), environment)
    try:
        while not _answers(port):
            if process.poll() is not None:
                raise _stopped(store, port)
            time.sleep(0.1)
        yield process
    finally:
        stop(process)


def _log(store: Store, port: int) -> Path:
    return store.home / "tracking" / f"server-{port}.log"


def _stopped(store: Store, port: int) -> RunError:
    log = _log(store, port)
    last = log.read_text(encoding="utf-8", errors="replace").strip().rpartition("\n")[2]
    return RunError(f"The MLflow server stopped: {without_secrets(last)} (see {log})")


def _check_free(port: int) -> None:
    if not 0 < port < 65536:
        raise InputError(f"A port is between 1 and 65535, not {port}")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(f"Cannot listen on port {port}: {reason}. Choose another.") from error


def _answers(port: int) -> bool:
    try:
        with closing(http.client.HTTPConnection(HOST, port, timeout=5)) as connection:
            connection.request("GET", "/health")
            return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
