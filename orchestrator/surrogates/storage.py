"""A surrogate as one file: a NumPy archive with a JSON header, and no pickle."""

import json
import os
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from orchestrator.errors import InputError
from orchestrator.storage.home import replacing
from orchestrator.surrogates.linear_tree import LinearTree
from orchestrator.surrogates.network import Network
from orchestrator.surrogates.trees import Trees

Surrogate: TypeAlias = Trees | Network | LinearTree

FORMAT = 1
_KINDS: dict[str, type[Surrogate]] = {"trees": Trees, "network": Network, "linear_tree": LinearTree}
_DAMAGE = (
    EOFError,
    LookupError,
    NotImplementedError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def save(surrogate: Surrogate, path: str | os.PathLike[str]) -> None:
    """Write to exactly this path, which holds either the old file or the whole new one."""
    arrays: dict[str, Any] = {}

    def encode(value: Any, key: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key] = value
            return {"array": key}
        if isinstance(value, tuple):
            return [encode(item, f"{key}_{i}") for i, item in enumerate(value)]
        return value

    header = {
        "format": FORMAT,
        "kind": next(name for name, kind in _KINDS.items() if isinstance(surrogate, kind)),
        "fields": {f.name: encode(getattr(surrogate, f.name), f.name) for f in fields(surrogate)},
    }
    with replacing(Path(path)) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)


def load(path: str | os.PathLike[str]) -> Surrogate:
    """Read what ``save`` wrote."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            header = json.loads(str(archive["header"]))
            if header["format"] == FORMAT:
                values = {k: _decode(v, archive) for k, v in dict(header["fields"]).items()}
                return _KINDS[header["kind"]](**values)
    except OSError as error:
        raise InputError(f"{path}: cannot read the surrogate: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path}: not a surrogate file, or a damaged one ({error})") from None
    raise InputError(f"{path}: surrogate format {header['format']}; this version reads {FORMAT}")


def _decode(value: Any, archive: Any) -> Any:
    if isinstance(value, dict):
        return archive[value["array"]]
    if isinstance(value, list):
        return tuple(_decode(item, archive) for item in value)
    return value
