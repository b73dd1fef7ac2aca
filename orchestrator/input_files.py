"""The files that settings refer to."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python


def dump_with_files(settings: BaseModel, stand_in: Callable[[Path], str]) -> Any:
    """The settings as JSON values, with each file replaced by what ``stand_in`` gives for it."""

    def walk(value: Any) -> Any:
        if isinstance(value, Path):
            return stand_in(value)
        if isinstance(value, dict):
            return {key: walk(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [walk(item) for item in value]
        return value

    return to_jsonable_python(walk(settings.model_dump(by_alias=True)))


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
