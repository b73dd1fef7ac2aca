"""A cap on simulations under way, which holds over all the runs that share it in a home."""

import os
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from orchestrator.storage.home import digest

POOL = "ORCHESTRATOR_LICENCE_POOL"  # names the runs that share a cap; by default the study does


class Licences:
    """Each is a lock on a file, so it is free again when its process ends, however it does."""

    def __init__(self, home: Path, study: str, count: int) -> None:
        self.count = count
        folder = home / "licences" / digest(os.environ.get(POOL) or study)
        # The driver and its background thread take turns with the same locks.
        self._locks = [FileLock(folder / str(n), thread_local=False) for n in range(count)]

    def take(self) -> bool:
        for lock in self._locks:
            if not lock.is_locked:
                with suppress(Timeout):
                    lock.acquire(blocking=False)
                    return True
        return False

    def give_back(self) -> None:
        next(lock for lock in self._locks if lock.is_locked).release()
