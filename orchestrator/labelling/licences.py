"""A cap on simulations under way, which holds over all the runs that share it in a home."""

import contextlib
import fcntl
import os
from pathlib import Path
from typing import BinaryIO

from orchestrator.storage.home import digest

POOL = "ORCHESTRATOR_LICENCE_POOL"  # names the runs that share a cap; by default the study does


class Licences:
    """Each is a lock on a file, so it is free again when its process ends, however it does."""

    def __init__(self, home: Path, study: str, count: int) -> None:
        self.count = count
        self._folder = home / "licences" / digest(os.environ.get(POOL) or study)
        self._held: dict[int, BinaryIO] = {}

    def take(self) -> bool:
        self._folder.mkdir(parents=True, exist_ok=True)
        for number in range(self.count):
            if number in self._held:
                continue
            file = (self._folder / str(number)).open("ab")
            with contextlib.suppress(OSError):  # without locks, the cap holds for this run alone
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    file.close()
                    continue
            self._held[number] = file
            return True
        return False

    def give_back(self) -> None:
        file = self._held.popitem()[1]
        with file, contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)  # a forked child may have the file open too
