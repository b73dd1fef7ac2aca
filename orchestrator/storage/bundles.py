"""Plain values in one zip file, without pickle: the form of checkpoints.

A value is built from dataclasses, tuples, lists, dicts, JSON values, arrays and DataFrames.
"""

import dataclasses
import io
import json
import sys
import zipfile
from collections.abc import Mapping
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from orchestrator.storage.home import replacing

BUNDLE_FORMAT = 1


def write_bundle(value: object, path: Path) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        document = {"format": BUNDLE_FORMAT, "value": _encode(value, archive)}
        archive.writestr("value.json", json.dumps(document))


def read_bundle(path: Path) -> Any:
    """Raises ValueError if the file is damaged, or is not one that this release can read."""
    try:
        with zipfile.ZipFile(path) as archive:
            document = json.loads(archive.read("value.json"))
            if document["format"] != BUNDLE_FORMAT:
                raise ValueError(f"{path} has format {document['format']}")
            return _decode(document["value"], archive)
    except (zipfile.BadZipFile, KeyError, TypeError, AttributeError, EOFError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, Enum):
        return {"enum": _class_name(value), "value": value.value}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item, archive) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), archive)}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(pair), archive) for pair in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": _encode(value.tolist(), archive)}
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        return {"array": _attach(buffer.getvalue(), archive)}
    if isinstance(value, pd.DataFrame):
        return {"frame": _attach(value.to_parquet(), archive)}
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        return {"class": _class_name(value), "fields": _encode(fields, archive)}
    raise TypeError(f"a {type(value).__name__} cannot be part of a checkpoint")


def _attach(content: bytes, archive: zipfile.ZipFile) -> str:
    name = str(len(archive.filelist))
    archive.writestr(name, content)
    return name


def _class_name(value: object) -> list[str]:
    return [type(value).__module__, type(value).__name__]


def _find_class(module: str, name: str) -> Any:
    """Only a package that is already in use may be imported from."""
    if module.partition(".")[0] not in sys.modules:
        raise ValueError(f"a checkpoint names the unknown module {module}")
    return getattr(import_module(module), name)


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    match node:
        case list():
            return [_decode(item, archive) for item in node]
        case {"tuple": items}:
            return tuple(_decode(items, archive))
        case {"dict": pairs}:
            return dict(_decode(pairs, archive))
        case {"objects": items}:
            return np.array(_decode(items, archive), dtype=object)
        case {"array": name}:
            return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
        case {"frame": name}:
            return pd.read_parquet(io.BytesIO(archive.read(name)))
        case {"enum": name, "value": value} if issubclass(kind := _find_class(*name), Enum):
            return kind(value)
        case {"class": name, "fields": fields} if dataclasses.is_dataclass(
            kind := _find_class(*name)
        ):
            return kind(**_decode(fields, archive))  # type: ignore[operator]
        case dict():
            raise ValueError(f"a checkpoint holds an unknown kind of value: {list(node)}")
    return node
