"""Connecting a driver to a private Ray, or to a cluster."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from orchestrator.errors import RunError
from orchestrator.runtime import quiet
from orchestrator.runtime.addresses import require_listener
from orchestrator.runtime.nodes import Node, NodePlan, starting
from orchestrator.runtime.notices import notices_as_warnings
from orchestrator.sections import EngineSettings
from orchestrator.storage.job import current_job


@contextmanager
def prepared(settings: EngineSettings) -> Iterator[Callable[[], bool]]:
    """Use the caller's Ray, the one at ``address``, a submitted job's, or else a private one.

    A private node starts now. The yielded call connects, and says whether the connection is ours,
    and so ends with the block.
    """
    if _is_connected():
        yield lambda: False
        return
    address = settings.address
    if address is None and current_job() is not None:
        address = os.environ.get("RAY_ADDRESS", "auto")
    quiet.prepare_driver(loopback=address is None or quiet.is_loopback(address))
    with ExitStack() as stack:
        if address is None:
            os.environ.update(token := quiet.token())
            plan = NodePlan(settings.workers, resources=settings.resources)
            node = stack.enter_context(starting(plan, token))
            yield partial(_connect, node, stack)
        else:
            yield partial(_connect, address, stack)


def _is_connected() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def _connect(cluster: Node | str, stack: ExitStack) -> bool:
    if _is_connected():
        return False
    if isinstance(cluster, str) and cluster != "auto" and "://" not in cluster:
        require_listener(cluster)  # Ray would try for minutes
    import ray  # while the node starts

    # Ray keeps the first token that a process has used, which may be another cluster's.
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()
    # Our nodes have these settings, and a job's environment is its submitter's.
    has_settings = isinstance(cluster, Node) or current_job() is not None
    address = cluster.ready() if isinstance(cluster, Node) else cluster
    stack.enter_context(notices_as_warnings())
    stack.callback(ray.shutdown)
    try:
        with _signals_held():
            ray.init(
                address=address,
                log_to_driver=False,
                logging_level=logging.ERROR,
                runtime_env=None if has_settings else {"env_vars": quiet.ONE_THREAD},
            )
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        raise RunError(f"cannot join the Ray cluster at {address}: {error}") from error
    return True


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off a first Ctrl-C or SIGTERM, since Ray cannot undo half a connection.

    Also keeps out Ray's handler of SIGTERM, which would skip our clean-up.
    """
    from ray._private import utils

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []

    def hold(number: int, _: Any) -> None:
        held.append(number)
        if len(held) > 1:
            raise KeyboardInterrupt

    before = {number: signal.signal(number, hold) for number in (signal.SIGINT, signal.SIGTERM)}
    install, utils.set_sigterm_handler = utils.set_sigterm_handler, lambda _: None
    try:
        yield
    finally:
        utils.set_sigterm_handler = install
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if len(held) == 1:
            signal.raise_signal(held[0])
