"""A study's settings as its file gives them, apart from the defaults that it left alone."""

from collections.abc import Collection, Mapping
from typing import Any

import yaml

from orchestrator.sections import Study
from orchestrator.settings.files import dump_with_files

_WIDTH = 100


def written_settings(study: Study, unused: Collection[str]) -> tuple[str, str]:
    """Two YAML texts. The first also has what the task filled in for this study."""
    dumps = (dump_with_files(study, lambda path: path.name, as_given=own) for own in (True, False))
    given, every = (
        {key: dump[key] for key in dump if key not in {"description", *unused}} for dump in dumps
    )
    return _yaml(given), _yaml(_beyond(every, given))


def _beyond(every: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Each section's settings that were not given."""
    return {
        name: {k: v for k, v in own.items() if k not in given.get(name, {})}
        if isinstance(own, dict)
        else own
        for name, own in every.items()
        if isinstance(own, dict) or name not in given
    }


def _short(value: Any) -> Any:
    """Without what is empty, and with whole numbers, ranges and functions as people write them.

    >>> _short({"x": {"low": 0.0, "high": 1.5}, "draw": None, "files": []})
    {'x': [0, 1.5]}
    """
    if isinstance(value, dict):
        found = {k: short for k, v in value.items() if (short := _short(v)) not in (None, [], {})}
        if list(found) in (["file", "name"], ["module", "name"]):
            return "{}:{}".format(*found.values())
        plain = list(found) == ["low", "high"] and not any(type(v) is list for v in found.values())
        return list(found.values()) if plain else found
    if isinstance(value, list):
        return list(map(_short, value))
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        """Sentences, such as constraints, get a line each."""
        flow = not any(isinstance(item, dict | list) or " " in str(item) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flow)


_Dumper.add_representer(list, _Dumper.represent_list)


def _yaml(content: Mapping[str, Any]) -> str:
    layout: dict[str, Any] = {"sort_keys": False, "default_flow_style": None, "width": _WIDTH}
    short = _short(dict(content))
    return yaml.dump(short, Dumper=_Dumper, allow_unicode=True, **layout).rstrip() if short else ""
