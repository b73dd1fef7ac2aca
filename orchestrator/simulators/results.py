"""From what a call returned to typed outputs, or the reason why it cannot be used."""

import json
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from orchestrator.data.features import output_of
from orchestrator.data.tables.names import loose
from orchestrator.errors import InputError, closest
from orchestrator.simulators.acceptance import Condition, conditions
from orchestrator.simulators.fmu import Fmu
from orchestrator.simulators.process import CallFailed
from orchestrator.simulators.settings import Setup
from orchestrator.simulators.values import Value, read_value

_TYPES = {"float": float, "int": int, "bool": bool, "str": str}
_SPARE_CHARACTERS = 100_000  # of a point's record, for outputs that the study does not name
_ABSENT = object()

Row = dict[str, Value]


@dataclass(frozen=True)
class Wanted:
    """The outputs that a study names."""

    types: Mapping[str, type]
    declared: tuple[str, ...]
    """Those that `accept` or `simulator.outputs` names."""
    costs: tuple[str, ...]
    switches: tuple[Condition, ...]
    """The yes/no conditions. Where one fails, there may be nothing to measure."""
    inputs: tuple[str, ...]
    any_spelling: bool
    """As in the header of any table."""
    sources: Mapping[str, str]
    """The entries of a result that are not named like their outputs."""

    @classmethod
    def of(cls, setup: Setup) -> Self:
        declared, costs = setup.output_types, setup.cost_outputs
        types = {name: _TYPES[declared.get(name, "float")] for name in (*declared, *costs)}
        switches = tuple(one for one in conditions(setup.accept) if one.comparison in ("==", "!="))
        table = bool(setup.simulator.command) and setup.simulator.format == "csv"
        sources = Fmu.of(setup).sources if setup.simulator.fmu else {}
        return cls(types, tuple(declared), costs, switches, tuple(setup.inputs), table, sources)

    def typed(self, result: Any) -> Row:
        """One point's outputs. A single output may come without its name."""
        if not isinstance(result, dict):
            result = self._named(result)
        given = {name: self._find(result, name) for name in self.types}
        given = {name: value for name, value in given.items() if value is not _ABSENT}
        rejected = any(self._fails(switch, given) for switch in self.switches)
        if not rejected and len(given) < len(self.types):
            self._refuse(result, [name for name in self.types if name not in given])
        row = {}
        for name, part in given.items():
            if value := read_value(name, part, self.types[name], gaps=rejected):
                if name in self.costs and value.keys == ("0",):  # as R writes any number
                    value = Value(None, value.items)
                row[name] = value
                if value.keys is not None and name in self.costs:
                    raise InputError(
                        f"the cost names {name}, which has {len(value.keys)} elements and is not "
                        "one number. Make their sum or their worst an output of its own. "
                        + _returns(result)
                    )
        return row

    def record(self, result: Any) -> str:
        """All that was returned, as JSON. Of the largest unnamed outputs only the name may stay."""
        text = json.dumps(result, default=str)
        if len(text) <= _SPARE_CHARACTERS or not isinstance(result, dict):
            return text
        named = {loose(self.sources.get(name, name)) for name in self.types}
        spare = [name for name in result if loose(output_of(name)) not in named]
        sizes = {name: len(json.dumps(result[name], default=str)) for name in spare}
        kept, room = dict(result), _SPARE_CHARACTERS
        for name in sorted(sizes, key=sizes.__getitem__):
            if (room := room - sizes[name]) < 0:
                kept[name] = None
        return json.dumps(kept, default=str)

    def _named(self, result: Any) -> dict[str, Any]:
        if len(self.declared) == 1:
            return {self.declared[0]: result}
        if isinstance(result, bool) and len({switch.output for switch in self.switches}) == 1:
            named = {self.switches[0].output: result}
            if any(self._fails(switch, named) for switch in self.switches):
                return named
        raise CallFailed(
            f"it returned {reprlib.repr(result)}, not a dict with {', '.join(self.types)}"
        )

    def _find(self, result: dict[str, Any], name: str) -> Any:
        """An output under its name, or spread over entries such as ``name[0]``."""
        if name in self.sources:
            return result.get(self.sources[name])
        if (value := result.get(name)) is not None:
            return value
        spellings = [name]
        if self.any_spelling and name not in (present := dict.fromkeys(map(output_of, result))):
            others = (other for other in present if other not in self.types)
            spellings = [other for other in others if loose(other) == loose(name)] or [name]
        if len(spellings) > 1:
            raise CallFailed(f"it has {name} more than once: {' and '.join(spellings)}")
        start = f"{spellings[0]}["
        spread = {key[len(start) : -1]: result[key] for key in result if key.startswith(start)}
        return spread or result.get(spellings[0], _ABSENT)

    def _fails(self, switch: Condition, given: dict[str, Any]) -> bool:
        name = switch.output
        value = read_value(name, given.get(name), self.types[name], gaps=True)
        return value is not None and any(
            switch.refuses(item) for item in value.items if item is not None
        )

    def _refuse(self, result: dict[str, Any], missing: list[str]) -> None:
        """A point that lacks what `accept` names has failed, and says nothing about the cost."""
        if lacking := [name for name in missing if name in self.declared]:
            raise CallFailed(f"its result lacks {', '.join(lacking)}; it has {_names(result)}")
        close = closest(missing[0], [*map(output_of, result), *self.inputs])
        raise InputError(
            f"the cost names {missing[0]!r}, which is neither an input nor an output. "
            + (f"Did you mean {close!r}? " if close else "")
            + _returns(result)
        )


def _names(result: dict[str, Any]) -> str:
    return ", ".join(list(dict.fromkeys(map(output_of, result)))[:20]) or "nothing"


def _returns(result: dict[str, Any]) -> str:
    return f"The simulator returns {_names(result)}."
