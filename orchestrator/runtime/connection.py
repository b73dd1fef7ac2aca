"""Starting a private Ray, or joining one."""

import logging
import os
import shutil
import signal
import site
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from orchestrator.config import EngineSettings
from orchestrator.errors import RunError
from orchestrator.runtime import quiet

_SET_INSIDE_A_JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"


@contextmanager
def connected(settings: EngineSettings) -> Iterator[None]:
    """Use the caller's Ray, a submitted job's, the one at ``address``, or else a private one."""
    address = settings.address
    if address is None and _SET_INSIDE_A_JOB in os.environ:
        address = os.environ.get("RAY_ADDRESS", "auto")
    quiet.prepare_driver(loopback=address is None or address.startswith(("127.", "localhost:")))
    with ExitStack() as stack:
        if address is None and not _already_connected():
            quiet.require_token()
        import ray

        if not ray.is_initialized():
            on_sigterm = signal.getsignal(signal.SIGTERM)
            if address is None:
                folder = quiet.private_folder()
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                stack.callback(ray.shutdown)
                _start(folder, settings.workers)
            else:
                stack.callback(ray.shutdown)
                _join(address)
            # Ray has put in a handler of its own, which prints a native stack and skips clean-up.
            if callable(on_sigterm) and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_sigterm)
        yield


def _already_connected() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def _start(folder: Path, workers: int | None) -> None:
    import ray

    real_home = {"HOME": str(Path.home())}
    # Packages installed with --user must stay visible under the private HOME.
    private = {"HOME": str(folder), "PYTHONUSERBASE": site.getuserbase(), **quiet.ONE_THREAD}
    with quiet.environment(private):
        ray.init(
            address="local",
            num_cpus=workers,
            num_gpus=0,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            runtime_env={"env_vars": real_home},
            _temp_dir=str(folder),
        )


def _join(address: str) -> None:
    import ray

    # A job's runtime environment is its submitter's, and may not be set twice.
    inside_job = _SET_INSIDE_A_JOB in os.environ
    try:
        ray.init(
            address=address,
            log_to_driver=False,
            logging_level=logging.ERROR,
            runtime_env=None if inside_job else {"env_vars": quiet.ONE_THREAD},
        )
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        raise RunError(f"cannot join the Ray cluster at {address}: {error}") from error
