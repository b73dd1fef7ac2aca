"""Prints constraints that hold each requirement of pyproject.toml at its floor.

Given names, it holds only those there, and the rest at the releases in constraints.txt.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def floors() -> dict[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    found = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line) for lines in groups for line in lines)
    return {match[1].lower(): match[2] for match in found if match}


def main(names: list[str]) -> None:
    pins = floors()
    if unknown := sorted(set(names) - set(pins)):
        sys.exit(f"pyproject.toml gives no floor for {', '.join(unknown)}")
    if names:
        lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").lower().splitlines()
        tested = dict(line.split("==") for line in lines if not line.startswith("#"))
        pins = tested | {name: pins[name] for name in names}
    print(*(f"{name}=={release}" for name, release in pins.items()), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
