"""Timing, and the comparison of a figure with its target."""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
FIGURES = "BENCHMARK_FIGURES"  # names the file in which the final table's rows gather


def timed(
    work: Callable[[], T], repeat: int = 1, clock: Callable[[], float] = time.process_time
) -> tuple[float, T]:
    """The least time of ``repeat`` calls, and the last result.

    The default clock is this process's CPU time, which other load on the machine disturbs least.
    Work that spans processes needs ``time.perf_counter``.
    """
    times = []
    for _ in range(repeat):
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def least_in_turns(*sides: Callable[[], float], turns: int = 3) -> list[float]:
    """Each side's least time. They take turns, since a shared machine's speed drifts."""
    times = [[side() for side in sides] for _ in range(turns)]
    print("Turns, s:", *(" / ".join(f"{s:.1f}" for s in turn) + ";" for turn in times), flush=True)
    return [min(side) for side in zip(*times, strict=True)]


def target(
    name: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> bool:
    """Print a figure beside its target, and say whether it meets it."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    goal = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
    print(f"{'met   ' if met else 'MISSED'} {name}: {value:.4g} (target: {goal})", flush=True)
    if path := os.environ.get(FIGURES):
        with Path(path).open("a", encoding="utf-8") as figures:
            row = [name.strip(), f"{value:.4g}", goal, "met" if met else "MISSED"]
            print(json.dumps(row), file=figures)
    return met
