"""The end of what a process prints. It needs only the standard library, as ``child`` does."""

import os
from typing import Self

_CHUNK = 1 << 20  # bytes; no pipe holds more, so one read empties it


class Tail:
    """The reading end of a pipe, of which the last ``size`` bytes are kept."""

    def __init__(self, size: int) -> None:
        self._size, self._kept, self._cut = size, bytearray(), False
        # The writing end stays open here too, so a pipe that is ready always has content.
        self._source, self.sink = os.pipe()
        os.set_blocking(self._source, False)

    def fileno(self) -> int:
        return self._source

    def read(self) -> None:
        try:
            self._kept += os.read(self._source, _CHUNK)
        except BlockingIOError:
            return
        if len(self._kept) > self._size:
            del self._kept[: -self._size]
            self._cut = True

    def take(self) -> tuple[bytes, bool]:
        """What came since the last time, and whether its start was dropped."""
        self.read()
        taken = bytes(self._kept), self._cut
        self._kept, self._cut = bytearray(), False
        return taken

    def close(self) -> None:
        os.close(self._source)
        os.close(self.sink)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
