"""Users' text files, in any form of Unicode or in one code page."""

import codecs
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import chardet

from orchestrator.errors import InputError

CODE_PAGE = "ORCHESTRATOR_ENCODING"
_WESTERN = "cp1252"  # what Excel saves in Western Europe and the Americas
_UNMISTAKABLE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_ADVICE = f'Save it as UTF-8 ("CSV UTF-8" in Excel), or name its code page in {CODE_PAGE}.'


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


def encoding_of(path: Path) -> str:
    first_bytes(path)
    content, named = path.read_bytes(), os.environ.get(CODE_PAGE)
    page = named or _WESTERN
    try:
        found = chardet.detect(
            content,
            max_bytes=len(content) + 1,
            include_encodings=[*_UNMISTAKABLE, page],
            no_match_encoding=page,
        )["encoding"]
    except ValueError:
        raise InputError(f"{CODE_PAGE} is {named!r}, which is not a known encoding") from None
    if found is None:
        raise InputError(f"{path} is damaged or is not a text file")
    encoding = codecs.lookup(found).name
    if encoding == _WESTERN and not named:
        logging.getLogger("orchestrator").warning(
            f"{path} is not UTF-8, so its words were read as Western European. Its numbers are "
            f"not affected. If the words look wrong, set {CODE_PAGE}, for example to cp1250."
        )
    return encoding


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """A file in another code page than the Western one keeps its numbers, whatever its words."""
    encoding = encoding or encoding_of(path)
    try:
        with path.open(
            encoding=encoding, errors="replace" if encoding == _WESTERN else None
        ) as stream:
            yield stream
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged or is not {encoding}. {_ADVICE}") from error
