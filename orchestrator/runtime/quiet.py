"""The settings that keep a Ray we start on loopback and stop it from contacting anything.

Left alone, a head asks cloud metadata addresses where it runs (even with usage statistics off),
reports usage, and listens on the machine's LAN address. Ray reads these settings when it is
imported, so this module never imports it.
"""

import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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

# Ray's socket paths must fit the system's limit of 107 bytes.
_LONGEST_FOLDER = 36
_PREFIX = "ray-"


def prepare_driver(loopback: bool) -> None:
    """Apply the settings to this process, even where the caller has already imported Ray."""
    os.environ.update(NO_REPORTING)
    if loopback:
        os.environ.update(LOOPBACK)
        if constants := sys.modules.get("ray._private.ray_constants"):
            constants.ENABLE_RAY_CLUSTER = False  # type: ignore[attr-defined]


def require_token() -> None:
    """Protect a private cluster with the user's token, or else one that only this process knows."""
    os.environ["RAY_AUTH_MODE"] = "token"
    if not os.environ.get("RAY_AUTH_TOKEN") and not os.environ.get("RAY_AUTH_TOKEN_PATH"):
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)


def private_folder() -> Path:
    """A new folder to serve Ray's own processes as both their temporary folder and their HOME."""
    short = len(os.fsencode(tempfile.gettempdir())) + len(_PREFIX) + 9 <= _LONGEST_FOLDER
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=None if short else "/tmp"))
    # A head that finds this file in its HOME takes its provider from there and probes nothing.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    return folder


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set variables for the processes that the block starts."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
