"""What a simulator's process finds in its environment: its secrets, threads and devices."""

import os
import re
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.runtime.quiet import ONE_THREAD
from orchestrator.simulators.settings import SimulatorSettings

# Ray sets these for each call, as in CUDA_VISIBLE_DEVICES, and libraries read them only once.
_DEVICES = re.compile(r"_VISIBLE_|_DEVICE_SELECTOR$|_AFFINITY_MASK$")


def call_environment(settings: SimulatorSettings) -> dict[str, str]:
    """The variables that can differ from call to call. A kept process must have the same."""
    variables = {name: value for name, value in os.environ.items() if _DEVICES.search(name)}
    if cores := settings.resources.get("cores"):
        variables |= dict.fromkeys(ONE_THREAD, str(max(int(cores), 1)))
    return variables | {name: _secret(name) for name in settings.secret_names}


def _secret(name: str) -> str:
    """Read on the machine that simulates, so that it is in no file, job or message of ours."""
    if value := os.environ.get(name):
        return value
    if file := os.environ.get(f"{name}_FILE"):
        try:
            return os.fsdecode(Path(file).expanduser().read_bytes()).rstrip("\r\n")
        except OSError as error:
            raise InputError(f"{name}_FILE cannot be read: {error.strerror}") from None
    raise InputError(
        f"the simulator's secret {name} is not set on {os.uname().nodename}. Set {name}, or "
        f"{name}_FILE to a file that holds it. Secrets are never sent, so on a cluster set it "
        "where each node is started."
    )
