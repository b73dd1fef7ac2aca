"""Users' text files: Unicode in any form is recognised, and no result rests on a guess."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from orchestrator.errors import InputError

CODE_PAGE = "ORCHESTRATOR_ENCODING"
WESTERN = "cp1252"
WINDOWS_CODE_PAGES = (
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "gbk", "cp949", "cp950"),
)

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
# As Windows does, take the five bytes that have no character for the control codes.
_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode(WESTERN, "ignore") or chr(byte) for byte in range(128, 256)
}


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """The start of a user's file, or an error that says why it cannot be read."""
    try:
        if not path.exists():
            raise InputError(f"there is no file {path}")
        if not path.is_file():
            raise InputError(f"{path} is {'a folder' if path.is_dir() else 'a stream'}, not a file")
        with path.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """Bytes that are not text become surrogates; pass what you keep to ``check_decoded``."""
    encoding = encoding or _encoding(path)
    try:
        with path.open(encoding=encoding, errors="surrogateescape") as stream:
            yield stream
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged or is not {encoding}: {error.reason}") from error


def is_decoded(text: str) -> bool:
    return text.isascii() or not _UNDECODED.search(text)


def is_unmarked(stream: TextIO) -> bool:
    """Whether neither the file nor the user has said what its encoding is."""
    return stream.encoding == "utf-8" and not os.environ.get(CODE_PAGE)


def as_western(text: str) -> str:
    """With the bytes that are not UTF-8 read as Windows-1252, which loses none of them."""
    return _UNDECODED.sub(lambda found: _AS_WESTERN[ord(found[0])], text)


def check_decoded(text: str, path: Path, first_line: int = 1) -> None:
    if text.isascii() or not (found := _UNDECODED.search(text)):
        return
    line = first_line + text.count("\n", 0, found.start())
    raise InputError(
        f"{path}, line {line}: the byte 0x{ord(found[0]) - 0xDC00:02X} is not UTF-8, and the file "
        'does not say which encoding it has. Save it as UTF-8 ("CSV UTF-8" in Excel), or name its '
        f"code page, for example {CODE_PAGE}=cp1252 for Western European Windows."
    )


def _encoding(path: Path) -> str:
    start = first_bytes(path)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        # Without a mark, UTF-16 shows in the zero half of each ASCII character.
        for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
            if 2 * half.count(0) > len(half) and 10 * half.count(0) > 9 * start.count(0):
                return encoding
        line = start.count(b"\n", 0, start.index(0)) + 1
        raise InputError(f"{path} is damaged or is not a text file: line {line} has a NUL byte")
    named = os.environ.get(CODE_PAGE)
    if not named or _is_utf8(path):
        return "utf-8"
    try:
        "a".encode(named)
    except LookupError:
        raise InputError(f"{CODE_PAGE} is {named!r}, which is not a known encoding") from None
    return named


def _is_utf8(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8") as stream:
            while stream.read(1 << 20):
                pass
    except UnicodeDecodeError:
        return False
    return True
