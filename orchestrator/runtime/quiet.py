"""The settings that keep a Ray we start on loopback and stop it from contacting anything.

Left alone, a head asks cloud metadata addresses where it runs (even with usage statistics off),
reports usage, and listens on the machine's LAN address. Ray reads these settings when it is
imported, so this module never imports it.
"""

import os
import secrets
import sys
import tempfile
from pathlib import Path

NO_REPORTING = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# Despite its name, this is the switch that makes a node bind to 127.0.0.1 on any system.
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)

# The variables in which a node tells its workers the user's HOME, and the one that it has itself.
USER_HOME = "ORCHESTRATOR_USER_HOME"
PRIVATE_HOME = "ORCHESTRATOR_NODE_HOME"

# Ray's socket paths must fit the system's limit of 107 bytes.
_LONGEST_FOLDER = 36
_PREFIX = "ray-"
RAYS_FOLDER = "r"  # within a private folder


def prepare_driver(loopback: bool) -> None:
    """Apply the settings to this process, even where the caller has already imported Ray."""
    # Ray would answer SIGTERM with a native stack trace.
    os.environ.update(NO_REPORTING, RAY_DISABLE_FAILURE_SIGNAL_HANDLER="1")
    if loopback:
        os.environ.update(LOOPBACK)
        if constants := sys.modules.get("ray._private.ray_constants"):
            constants.ENABLE_RAY_CLUSTER = False  # type: ignore[attr-defined]


def is_loopback(address: str) -> bool:
    """For a host, with or without a port."""
    return address.startswith("127.") or address.partition(":")[0] == "localhost"


def has_token() -> bool:
    return any(os.environ.get(name) for name in ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"))


def token() -> dict[str, str]:
    """The variables that protect a private cluster: with the user's token, or else a new one."""
    new = {} if has_token() else {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    return {"RAY_AUTH_MODE": "token", **new}


def private_folder() -> Path:
    """A new folder that only this user can enter, to be the HOME of Ray's own processes."""
    example = Path(tempfile.gettempdir(), f"{_PREFIX}12345678", RAYS_FOLDER)
    short = len(os.fsencode(example)) <= _LONGEST_FOLDER
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=None if short else "/tmp"))
    # A head that finds this file in its HOME takes its provider from there and probes nothing.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    return folder
