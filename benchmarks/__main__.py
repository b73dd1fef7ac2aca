"""``python -m benchmarks [NAME ...]`` runs each benchmark in a process of its own.

It ends with one table of every figure against its target.
"""

import json
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks._measure import FIGURES

_HEAD = ("benchmark", "figure", "measured", "target", "outcome")


def run(name: str) -> list[tuple[str, ...]]:
    """Its rows of the table. A failure that no figure explains gets a row of its own."""
    print(f"\n== {name}", flush=True)
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as figures:
        command, env = [sys.executable, "-m", f"benchmarks.{name}"], {FIGURES: figures.name}
        status = subprocess.run(command, env=os.environ | env, check=False).returncode
        rows = [(name, *json.loads(line)) for line in figures]
    if status and all(row[-1] == "met" for row in rows):
        rows.append((name, "exit status", str(status), "0", "FAILED"))
    return rows


def table(rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(_HEAD, *rows, strict=True)]
    lines = [_HEAD, tuple("-" * width for width in widths), *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def main() -> int:
    folder = Path(__file__).parent
    known = [m.name for m in pkgutil.iter_modules([str(folder)]) if not m.name.startswith("_")]
    if unknown := sorted(set(sys.argv[1:]) - set(known)):
        print(
            f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}", file=sys.stderr
        )
        return 2
    rows = [row for name in sys.argv[1:] or known for row in run(name)]
    met = sum(row[-1] == "met" for row in rows)
    print(f"\n{met} of {len(rows)} targets are met.\n\n{table(rows)}")
    return int(met < len(rows))


if __name__ == "__main__":
    sys.exit(main())
