"""Starting a Ray node: a study's private one, a head for jobs, or a node that joins a head.

Each runs under a keeper (``node_main``) in a session of its own. Ctrl-C does not reach it, and
when the process that started it is gone, however it went, the keeper removes all that is left.
"""

import json
import os
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field

from orchestrator.data.proxies import proxy_exceptions
from orchestrator.errors import RunError
from orchestrator.processes import Process, start
from orchestrator.runtime import quiet
from orchestrator.runtime.resources import require_valid

# These would point the new node, and the jobs on it, at another cluster.
_NOT_INHERITED = ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS", "RAY_JOB_CONFIG_JSON_ENV_VAR")


@dataclass(frozen=True)
class NodePlan:
    workers: int | None = None
    join: str | None = None
    """The address of a head. Without it, this node is one."""
    host: str = "127.0.0.1"
    """The IP address at which the other nodes reach this one."""
    port: int = 0
    """A head's port for nodes and drivers; 0 takes a free one."""
    jobs_port: int | None = None
    """A head's port for the job API and the dashboard. Without it, neither is started."""
    resources: dict[str, float] = field(default_factory=dict)
    """What it offers to simulators, beside its workers' cores."""


class Node:
    """A node that is starting or running."""

    def __init__(self, keeper: Process) -> None:
        self._keeper = keeper

    def ready(self) -> str:
        """Wait until the node is up, and return its head's address. Call it once."""
        report = self._report()
        if "address" not in report:
            raise RunError(f"Ray did not start: {report['error']}")
        return report["address"]

    def wait(self) -> RunError:
        """Wait until the node ends by itself, and say why it did."""
        return RunError(f"the Ray node stopped: {self._report()['error']}")

    def _report(self) -> dict[str, str]:
        assert self._keeper.stdout is not None
        line = self._keeper.stdout.readline()
        return dict(json.loads(line)) if line else {"error": "its process was killed"}


@contextmanager
def starting(plan: NodePlan, environment: Mapping[str, str]) -> Iterator[Node]:
    """A node that lasts for the block. ``environment`` must hold its token."""
    require_valid(plan.resources)
    variables = {name: text for name, text in os.environ.items() if name not in _NOT_INHERITED}
    variables |= {**quiet.NO_REPORTING, **quiet.ONE_THREAD, **proxy_exceptions(), **environment}
    if quiet.is_loopback(plan.host):
        variables |= quiet.LOOPBACK
    module, arguments = "orchestrator.runtime.node_main", [json.dumps(asdict(plan))]
    keeper = start(module, arguments, variables, subprocess.PIPE, guarded=False)
    try:
        yield Node(keeper)
    finally:
        keeper.communicate()  # closes its lifeline, and waits while it clears up
