"""Two hosts in network namespaces, with a cable between them and no way out."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pytest

ADDRESSES = ("192.0.2.1", "192.0.2.2")


@dataclass(frozen=True)
class Host:
    pid: int
    address: str

    @property
    def prefix(self):
        return ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", "--wd=."]

    def run(self, *command, **options):
        line = [*self.prefix, *map(str, command)]
        return subprocess.run(line, capture_output=True, text=True, **options)


@contextmanager
def two_hosts(folder, first_names, second_names):
    """Skips the test where the system does not allow them."""
    if missing := [name for name in ("ip", "unshare", "nsenter") if not shutil.which(name)]:
        pytest.skip(f"network namespaces need {', '.join(missing)}")
    if os.geteuid():
        pytest.skip("network namespaces need root")
    names = dict(zip(ADDRESSES, (first_names, second_names), strict=True))
    lines = [f"{address} {' '.join(own)}\n" for address, own in names.items()]
    (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
    script = 'mount --bind "$0" /etc/hosts && hostname "$1" && echo ready && exec cat'
    with ExitStack() as stack:
        hosts = []
        for address, own in names.items():
            line = ["unshare", "--net", "--mount", "--uts", "sh", "-c", script, folder / "hosts"]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            holder = stack.enter_context(subprocess.Popen([*line, own[0]], text=True, **pipes))
            if not holder.stdout.readline():
                pytest.skip(f"cannot make a network namespace: {holder.stderr.read().strip()}")
            hosts.append(Host(holder.pid, address))
        cable = f"ip link add eth0 type veth peer name eth0 netns {hosts[1].pid}"
        if refusal := hosts[0].run(*cable.split()).stderr:
            pytest.skip(f"cannot join two network namespaces: {refusal.strip()}")
        for host in hosts:
            for words in (
                f"addr add {host.address}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                host.run("ip", *words.split(), check=True)
        yield hosts
