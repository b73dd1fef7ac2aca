"""The ``network`` setting, and the network that it names."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from orchestrator.data.encodings import open_text
from orchestrator.errors import InputError, suggestion
from orchestrator.sections import existing_file

from .from_pandapower import from_pandapower
from .matpower import read_matpower
from .model import Network, warn_unsupplied
from .pandapower_json import read_pandapower_json
from .psse import read_psse

CASES = (
    "case4gs", "case5", "case6ww", "case9", "case11_iwamoto", "case14", "case24_ieee_rts",
    "case30", "case_ieee30", "case33bw", "case39", "case57", "case89pegase", "case118", "case145",
    "case_illinois200", "case300", "case1354pegase", "case1888rte", "case2848rte",
    "case2869pegase", "case3120sp", "case6470rte", "case6495rte", "case6515rte", "case9241pegase",
    "GBnetwork", "GBreducednetwork", "iceland",
)  # fmt: skip
READERS: dict[str, Callable[[str, str, bool], Network]] = {
    ".m": read_matpower,
    ".json": lambda text, file, _: read_pandapower_json(text, file),
    ".raw": read_psse,
}
MAX_FILE_MB = 100
_FILES = "a .m, .json or .raw file"


def _unknown(name: str) -> str:
    hint = suggestion(name, CASES, "The cases")
    return f"{name!r} is neither a pandapower case nor the path of {_FILES}. {hint}"


def _source(value: Any, info: ValidationInfo) -> str | Path:
    if not isinstance(value, str | Path):
        raise ValueError(f"must be a pandapower case, or the path of {_FILES}")
    if value in CASES:
        return value
    if Path(value).suffix.lower() not in READERS:
        raise ValueError(_unknown(str(value)))
    return existing_file(Path(value), info)


NetworkSource = Annotated[
    str | Path,
    PlainValidator(_source, json_schema_input_type=str),
    PlainSerializer(str, when_used="json"),
]


def load_network(source: str | Path, freeze_devices: bool = False) -> Network:
    """A pandapower case by name, or a MATPOWER ``.m``, pandapower ``.json`` or PSS/E ``.raw``.

    ``freeze_devices`` keeps DC lines, and devices that are not modelled, at the file's powers.
    """
    if source in CASES:
        return _named(source)
    path = Path(source)
    if path.suffix.lower() not in READERS:
        raise InputError(_unknown(str(source)))
    with open_text(path) as stream:  # an unknown code page can only affect comments and names
        if path.stat().st_size > MAX_FILE_MB * 10**6:
            raise InputError(f"{path} is larger than the limit of {MAX_FILE_MB} MB")
        text = stream.read()
    return _energised(READERS[path.suffix.lower()](text, str(path), freeze_devices))


def _energised(network: Network) -> Network:
    """Leave out the buses that no slack bus reaches."""
    island = network.islands()
    supplied = np.isin(island, island[network.buses.slack])
    warn_unsupplied(network.name, network.buses.number[~supplied])
    return network.part(supplied)


@cache
def _named(name: str) -> Network:
    import pandapower.networks  # takes seconds, so it stays off the workers

    return from_pandapower(getattr(pandapower.networks, name)(), name)
