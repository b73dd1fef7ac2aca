import os
import time
from pathlib import Path


def simulate(x, load):
    if "TOY_WATCH" in os.environ:
        watch, node = Path(os.environ["TOY_WATCH"]), os.environ.get("TOY_NODE", "head")
        with (watch / "calls").open("a") as calls:
            print(node, x, load, Path.home(), sep="\t", file=calls)
        done = (watch / "calls").read_text().count("\n")
        for hold in watch.glob(f"hold-{node}-*"):
            while done >= int(hold.name.rpartition("-")[2]) and hold.exists():
                (watch / f"held-{node}").touch()
                time.sleep(0.05)
    return {"flow": x}
