"""The ``network`` setting, and the network that it names."""

import difflib
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from orchestrator.config import existing_file
from orchestrator.errors import InputError

from .from_pandapower import from_pandapower
from .model import Network

CASES = (
    "case4gs", "case5", "case6ww", "case9", "case11_iwamoto", "case14", "case24_ieee_rts",
    "case30", "case_ieee30", "case33bw", "case39", "case57", "case89pegase", "case118", "case145",
    "case_illinois200", "case300", "case1354pegase", "case1888rte", "case2848rte",
    "case2869pegase", "case3120sp", "case6470rte", "case6495rte", "case6515rte", "case9241pegase",
    "GBnetwork", "GBreducednetwork", "iceland",
)  # fmt: skip
SUFFIXES = (".m", ".json")


def _unknown(name: str) -> str:
    close = difflib.get_close_matches(name, CASES, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The cases are {', '.join(CASES)}."
    return f"{name!r} is neither a pandapower case nor the path of a .m or .json file. {hint}"


def _source(value: Any, info: ValidationInfo) -> str | Path:
    if not isinstance(value, str | Path):
        raise ValueError("must be a pandapower case, or the path of a .m or .json file")
    if value in CASES:
        return value
    if Path(value).suffix.lower() not in SUFFIXES:
        raise ValueError(_unknown(str(value)))
    return existing_file(Path(value), info)


NetworkSource = Annotated[
    str | Path,
    PlainValidator(_source, json_schema_input_type=str),
    PlainSerializer(str, when_used="json"),
]


def load_network(source: str | Path) -> Network:
    """One of pandapower's cases by name, or a MATPOWER ``.m`` or pandapower ``.json`` file."""
    if source in CASES:
        return _named(source)
    raise InputError(_unknown(str(source)))


@cache
def _named(name: str) -> Network:
    import pandapower.networks  # takes seconds, so it stays off the workers

    return from_pandapower(getattr(pandapower.networks, name)(), name)
