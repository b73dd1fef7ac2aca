"""The cheapest confirmed decisions of a study's strategies, kept for a run that is stopped."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from orchestrator.runtime.progress import Progress
from orchestrator.storage.home import replacing

FILE = "best-so-far.csv"


class BestSoFar:
    def __init__(self, folder: Path) -> None:
        self.path, self.cost = folder / FILE, math.inf

    def offer(self, method: str, decisions: pd.DataFrame | None) -> None:
        if decisions is not None and (cost := float(decisions["cost"].sum())) < self.cost:
            with replacing(self.path) as temporary:
                decisions.assign(method=method).to_csv(temporary, index=False)
            self.cost = cost


def is_best_so_far(path: Path) -> bool:
    """Whether a file of that name was left by a run that was stopped."""
    with path.open("rb") as file:
        return {b"cost", b"method"} <= set(file.readline().strip().split(b","))


@contextmanager
def best_so_far(folder: Path, progress: Progress) -> Iterator[BestSoFar]:
    """The file outlives a run that ends early, which names it. Full results replace it."""
    best = BestSoFar(folder)
    try:
        yield best
    except BaseException:
        if best.cost < math.inf:
            progress.warn(f"the best decisions so far (cost {best.cost:,.2f}) are in {best.path}")
        raise
    best.path.unlink(missing_ok=True)
