"""Checks of addresses and ports, which Ray answers slowly or with a traceback."""

import os
import socket
from urllib.parse import urlsplit

from orchestrator.errors import InputError, RunError

_CONNECT_S = 10.0


def require_listener(address: str) -> str:
    """Refuse a ``host:port`` at which nothing listens. Returns the IP that we reach it from."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"a Ray head's address is written HOST:PORT, not {address!r}")
    try:
        with socket.create_connection((host, port), timeout=_CONNECT_S) as connection:
            return str(connection.getsockname()[0])
    except OSError as error:
        reason = error.strerror or error
        raise RunError(f"cannot join the Ray cluster at {address}: {reason}") from error


def own_address(host: str) -> str:
    """The IP address of a name of this machine."""
    try:
        address = socket.gethostbyname(host)
        socket.create_server((address, 0)).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"{host!r} is not a name or address of this machine") from error
    if address == "0.0.0.0":
        raise InputError(f"give the address at which other nodes reach this one, not {host!r}")
    return address


def free_port(host: str, port: int) -> int:
    """The port, if nothing listens on it. For 0, any such port."""
    try:
        with socket.create_server((host, port)) as listener:
            return int(listener.getsockname()[1])
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(f"cannot listen on port {port}: {reason}. Choose another.") from error
