"""``python -m benchmarks [NAME ...]`` runs each benchmark in a process of its own."""

import pkgutil
import subprocess
import sys
from pathlib import Path


def main() -> int:
    folder = Path(__file__).parent
    known = [m.name for m in pkgutil.iter_modules([str(folder)]) if not m.name.startswith("_")]
    if unknown := sorted(set(sys.argv[1:]) - set(known)):
        print(
            f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}", file=sys.stderr
        )
        return 2
    missed = []
    for name in sys.argv[1:] or known:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            missed.append(name)
    if missed:
        print(f"\nMissed a target or failed: {', '.join(missed)}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
