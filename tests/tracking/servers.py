"""A quiet MLflow server and a PostgreSQL on loopback, for any test that needs one."""

import os
import pwd
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from orchestrator.tracking.server import serving
from orchestrator.tracking.store import Store


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def dead_uri():
    """An address at which nothing listens."""
    return f"http://127.0.0.1:{free_port()}"


def client_of(home, uri=None):
    """MLflow's own client for a home's database, or for a URI."""
    return Store(Path(home), uri).connect()


@contextmanager
def mlflow_server(folder, port=None, backend=None):
    """Yields the URI of a server that keeps its files in ``folder``. ``backend`` is a database."""
    store, port = Store(Path(folder), backend), port or free_port()
    store.connect()
    with serving(store, port):
        yield f"http://127.0.0.1:{port}"


def postgresql_programs():
    """Their folder. Skips the test where PostgreSQL is not installed."""
    pytest.importorskip("psycopg2", reason="the `postgres` extra is not installed")
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if found is None:
        pytest.skip("PostgreSQL is not installed (Debian's package is `postgresql`)")
    return Path(found).resolve().parent


@contextmanager
def postgresql():
    """Yields the URI of an empty database."""
    programs, port, account = postgresql_programs(), free_port(), {}
    # Not pytest's folder, which only its owner can enter.
    with tempfile.TemporaryDirectory() as folder:
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            nobody = pwd.getpwnam("nobody")
            account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)

        def call(program, *arguments):
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, **account)

        call("initdb", "-U", "mlflow", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        options = f"-h 127.0.0.1 -p {port} -k '' -F"
        call("pg_ctl", "-w", "-l", "log", "-o", options, "start")
        try:
            yield f"postgresql://mlflow@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "-m", "immediate", "stop")
