"""The limits' slopes at some rows, by finite differences."""

import numpy as np

from orchestrator.runtime.asking import Asking
from orchestrator.strategies.partitioned.ledger import Bookkeeper
from orchestrator.strategies.partitioned.problem import Partitioned


def linearise(
    problem: Partitioned,
    books: Bookkeeper,
    partitions: np.ndarray,
    rows: np.ndarray,
    step: float,
    toggle: bool,
) -> Asking[tuple[np.ndarray, np.ndarray]]:
    """The excesses (rows × limits) and their slopes (rows × limits × variables).

    ``step`` is a share of each variable's range. With ``toggle`` each binary is flipped too. A
    variable that cannot move has slope 0, and a failed simulation leaves NaN.
    """
    probes = [_probes(problem, row, step, toggle) for row in rows]
    counts = [len(moved) for moved, _ in probes]
    verdicts = yield from books.verdicts(
        np.r_[partitions, np.repeat(partitions, counts)],
        np.vstack([rows, *(points for _, points in probes)]),
    )
    books.samples += sum(counts)
    excess, around = verdicts[: len(rows), 1:], verdicts[len(rows) :, 1:]
    slopes = np.zeros((*excess.shape, rows.shape[1]))
    for at, seen in enumerate(np.split(around, np.cumsum(counts)[:-1])):
        moved, points = probes[at]
        if len(moved):
            # A flip can drag a continuous variable along, whose part this takes out again.
            moves = (points - rows[at])[:, moved]
            slopes[at][:, moved] = (np.linalg.pinv(moves) @ (seen - excess[at])).T
    return excess, slopes


def _probes(
    problem: Partitioned, row: np.ndarray, step: float, toggle: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The variables that can move, and a point for each: upward unless there is more room below."""
    space = problem.space
    change = np.diag(
        np.where(space.binary, toggle * (1 - 2 * row), step * (space.high - space.low))
    )
    up = problem.repair(row + change)
    down = problem.repair(row - change * ~space.binary)
    rise, fall = np.abs(np.diag(up) - row), np.abs(np.diag(down) - row)
    moved = np.flatnonzero(np.maximum(rise, fall) > 0)
    return moved, np.where((rise >= fall / 2)[:, None], up, down)[moved]
