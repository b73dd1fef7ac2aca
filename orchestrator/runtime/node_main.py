"""The two processes behind ``nodes.starting``: a keeper, and its child that holds a Ray node.

The keeper waits for the end of its standard input or of the child. Reports go to standard output
as lines of JSON: the head's address once the node is up, and the cause if it stops.
"""

import ctypes
import json
import os
import select
import shutil
import signal
import site
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TextIO

import psutil

from orchestrator.runtime import quiet
from orchestrator.runtime.nodes import NodePlan
from orchestrator.runtime.resources import PRIVATE, ray_options

_POLL_S = 0.5
_GRACE_S = 3.0  # for a simulator's own processes, which notice that their worker is gone
_PR_SET_CHILD_SUBREAPER = 36
# Workers serve one driver each. By default the idle ones end after a second, so studies that run
# side by side would keep paying for new ones.
_HEAD_SETTINGS = {"idle_worker_killing_time_threshold_ms": 60_000}


def keep(plan: NodePlan) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # the order to stop is the starter's to give
    if sys.platform == "linux":  # so that a process whose parent has died is still ours to find
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    folder = quiet.private_folder()
    try:
        keeper = os.getpid()
        if not (child := os.fork()):
            _hold(plan, folder, keeper)
        while not select.select([sys.stdin], [], [], _POLL_S)[0] and child not in _reap():
            pass
    finally:
        _end_descendants()
        shutil.rmtree(folder, ignore_errors=True)


def _reap() -> list[int]:
    ended = []
    with suppress(ChildProcessError):
        while pid := os.waitpid(-1, os.WNOHANG)[0]:
            ended.append(pid)
    return ended


def _end_descendants() -> None:
    """Ray's processes share our session, and hold nothing that outlasts the node."""
    deadline = time.monotonic() + _GRACE_S
    while left := psutil.Process().children(recursive=True):
        if time.monotonic() > deadline + _GRACE_S:
            return
        for process in left:
            with suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == os.getsid(0) or time.monotonic() > deadline:
                    process.kill()
        time.sleep(0.02)
        _reap()


def _hold(plan: NodePlan, folder: Path, keeper: int) -> NoReturn:
    reports = os.fdopen(os.dup(1), "w")
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        with (folder / "node.log").open("w") as log, Path(os.devnull).open() as nothing:
            for source, target in ((nothing, 0), (log, 1), (log, 2)):
                os.dup2(source.fileno(), target)
        os.environ.update(
            {quiet.USER_HOME: str(Path.home()), quiet.PRIVATE_HOME: str(folder)},
            PYTHONUSERBASE=site.getuserbase(),  # packages installed with --user stay visible
            HOME=str(folder),
        )
        node = _start(plan, folder)
        _report(reports, address=node.gcs_address)
        while os.getppid() == keeper:
            for name, process in node.dead_processes():
                raise RuntimeError(f"its {name} ended with status {process.returncode}")
            time.sleep(_POLL_S)
    except BaseException as error:
        _report(reports, error=str(error).strip()[-1000:] or type(error).__name__)
    finally:
        os._exit(1)


def _report(reports: TextIO, **fields: str) -> None:
    with suppress(OSError):
        print(json.dumps(fields), file=reports, flush=True)


def _start(plan: NodePlan, folder: Path) -> Any:
    """What ``ray start`` does. That command refuses to add a node to a cluster on loopback."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams
    from ray._private.utils import write_ray_address

    class QuietNode(Node):
        def start_api_server(self, **options: Any) -> None:
            # Even without a dashboard Ray would start this process, for usage statistics alone.
            if plan.jobs_port is not None:
                super().start_api_server(**options)

    head, offers = plan.join is None, ray_options(plan.resources)
    offers |= {name: int(offers[name]) for name in offers.keys() - {"resources"}}
    # Ray opens its folder to every user, so it lies within one that only we can enter.
    inner = str(folder / quiet.RAYS_FOLDER)
    parameters = RayParams(
        gcs_address=plan.join,
        gcs_server_port=plan.port if head else None,
        node_ip_address=plan.host,
        temp_dir=inner,
        worker_path=str(Path(__file__).with_name("worker_main.py")),
        include_dashboard=plan.jobs_port is not None,
        dashboard_host=plan.host,
        dashboard_port=plan.jobs_port,
        dashboard_agent_listen_port=0,
        include_log_monitor=False,
        no_monitor=True,
        labels={PRIVATE: "true"} if head and plan.jobs_port is None else {},
        _system_config=dict(_HEAD_SETTINGS) if head else None,
        **{"num_cpus": plan.workers, "num_gpus": 0, **offers},
    )
    node = QuietNode(parameters, head=head, shutdown_at_exit=False, spawn_reaper=True)
    # A job finds its cluster through this file, where a machine runs several.
    write_ray_address(node.gcs_address, inner)
    return node


if __name__ == "__main__":
    keep(NodePlan(**json.loads(sys.argv[1])))
