"""Keeping requests for this machine away from a proxy, which would see their tokens."""

import ipaddress
import os
import socket
from contextlib import suppress
from urllib.parse import urlsplit

_LOOPBACK = ("localhost", "127.0.0.1", "127.0.0.0/8", "::1")
_PROXIES = ("http_proxy", "https_proxy", "all_proxy")


def proxy_exceptions(url: str = "") -> dict[str, str]:
    """The variables that add loopback to the user's own exceptions, where a proxy is set.

    Ray and MLflow take them only from the environment. ``url`` may have another name for loopback.
    """
    own = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    proxied = any(value and name.lower() in _PROXIES for name, value in os.environ.items())
    if not proxied:
        return {}
    hosts = [*filter(None, map(str.strip, own.split(","))), *_LOOPBACK]
    with suppress(OSError, ValueError):
        if (host := urlsplit(url).hostname) and url.startswith("http"):
            address = ipaddress.ip_address(socket.getaddrinfo(host, None)[0][4][0])
            hosts += [host] * (address.is_loopback or address.is_unspecified)
    listed = "*" if own.strip() == "*" else ",".join(dict.fromkeys(hosts))
    return {"no_proxy": listed, "NO_PROXY": listed}
