"""A Ray head for jobs, further nodes for it, and how ``submit`` finds them.

HOME/cluster/token       the token, unless the environment has one
HOME/cluster/head.json   the address of the head, which is there while head.lock is held
"""

import json
import os
import secrets
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from filelock import FileLock, Timeout

from orchestrator import tracking
from orchestrator.errors import InputError
from orchestrator.runtime import quiet
from orchestrator.runtime.addresses import free_port, own_address, require_listener
from orchestrator.runtime.jobs import Jobs
from orchestrator.runtime.nodes import NodePlan, starting
from orchestrator.storage.home import open_home, read_versioned, replacing

HEAD_FORMAT = 1

_STOP_S = "15"  # that a stopped job gets to end its MLflow run; Ray's own 3 s are too few


@dataclass(frozen=True)
class Head:
    url: str
    """For jobs and the dashboard."""
    address: str
    """For nodes and drivers."""
    token_path: str | None
    """None where the token is the value of RAY_AUTH_TOKEN."""


def serve_head(home: Path, plan: NodePlan, ready: Callable[[Head], None]) -> NoReturn:
    """Run a head until Ctrl-C. Its jobs keep their labels and results in ``home``."""
    host = own_address(plan.host)
    if plan.port and plan.port == plan.jobs_port:
        raise InputError(f"the head needs two ports, and both are given as {plan.port}")
    ports = free_port(host, plan.port), free_port(host, plan.jobs_port or 0)
    plan = replace(plan, host=host, port=ports[0], jobs_port=ports[1])
    home = open_home(home)
    with _only_head(home), ExitStack() as stack:
        if not quiet.has_token() and not _token_file(home).exists():
            with replacing(_token_file(home)) as temporary:
                temporary.touch(mode=0o600)
                temporary.write_text(secrets.token_hex(32))
        variables = {**_variables(home), "ORCHESTRATOR_HOME": str(home)}
        stack.callback(tracking.settle, home)  # the runs of jobs that end with the head
        node = stack.enter_context(starting(plan, variables))
        head = Head(
            f"http://{host}:{plan.jobs_port}", node.ready(), variables.get("RAY_AUTH_TOKEN_PATH")
        )
        with replacing(_record(home)) as temporary:
            temporary.write_text(json.dumps({"format": HEAD_FORMAT, "url": head.url}))
        ready(head)
        raise node.wait()


def serve_node(
    home: Path, head: str, host: str | None, plan: NodePlan, ready: Callable[[str], None]
) -> NoReturn:
    """Add this machine's cores to a cluster, until Ctrl-C or the end of its head."""
    if not quiet.has_token() and not _token_file(home).exists():
        raise InputError("a node needs its head's token: set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH")
    facing = require_listener(head)
    plan = replace(plan, join=head, host=own_address(host) if host else facing)
    with starting(plan, _variables(home)) as node:
        ready(node.ready())
        raise node.wait()


def local_url(home: Path) -> str | None:
    """The job address of the head that is running with this home, if one is."""
    if not _record(home).exists():
        return None
    try:
        with _lock(home).acquire(timeout=0):
            return None
    except Timeout:
        return str(read_versioned(_record(home), HEAD_FORMAT)["url"])


def find_jobs(home: Path, url: str | None) -> Jobs:
    """The cluster at ``url``, else the one that Ray's variables name, else the home's own."""
    own, named = local_url(home), os.environ.get("RAY_ADDRESS", "")
    url = url or os.environ.get("RAY_API_SERVER_ADDRESS")
    url = url or (named if named.startswith(("http://", "https://")) else own)
    if not url:
        raise InputError(
            f"no cluster is running with the home {home}. Start one with `orchestrator cluster`, "
            "or give the address of another, such as http://127.0.0.1:8265."
        )
    ours = url.rstrip("/").replace("//localhost:", "//127.0.0.1:") == own
    if ours and not quiet.has_token() and _token_file(home).exists():
        return Jobs(url, _token_file(home).read_text().strip())
    return Jobs(url)


def _variables(home: Path) -> dict[str, str]:
    """For a node, and so for its workers and jobs."""
    variables = {
        "RAY_AUTH_MODE": "token",
        # A job's command must be found even where this installation is not on the PATH.
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()]),
        "RAY_JOB_STOP_WAIT_TIME_S": os.environ.get("RAY_JOB_STOP_WAIT_TIME_S", _STOP_S),
    }
    if not os.environ.get("RAY_AUTH_TOKEN"):
        path = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or _token_file(home))
        path = path.expanduser().absolute()
        if not path.is_file() or not path.read_bytes().strip():
            raise InputError(f"there is no token in {path}")
        variables["RAY_AUTH_TOKEN_PATH"] = str(path)
    return variables


@contextmanager
def _only_head(home: Path) -> Iterator[None]:
    _record(home).parent.mkdir(exist_ok=True)
    try:
        held = _lock(home).acquire(timeout=1)
    except Timeout:
        raise InputError(f"a head is already running with the home {home}") from None
    with held:
        _record(home).unlink(missing_ok=True)
        try:
            yield
        finally:
            _record(home).unlink(missing_ok=True)


def _token_file(home: Path) -> Path:
    return home / "cluster" / "token"


def _record(home: Path) -> Path:
    return home / "cluster" / "head.json"


def _lock(home: Path) -> FileLock:
    return FileLock(home / "cluster" / "head.lock")
