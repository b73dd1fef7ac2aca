"""Whether the stored labels still speak of today's simulator.

No hash covers all that a simulator reads, so a few stored points are simulated again. If it has
changed, its labels go to a new revision of the store, and the earlier ones stay on the disk.
"""

import json
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from orchestrator.storage.home import read_versioned, replacing

REVISION_FORMAT = 1
FIRST_POINTS = 8  # a change to a third of the answers shows in 96 % of such samples
MOST_POINTS = 64  # to tell a change to few answers from rare noise

_FILE = "revision.json"
_ROUNDING = 1e-6  # as a share of a value; solvers and machines differ by less
_MOVED = 4  # points with a new answer that repeats. Noise does that once in 3 ** 4 times.
_CHANGED, _SUSPECT = 0.002, 0.15  # chances that noise alone makes stored answers stand out so
_FAR = 1e150  # stands for a value that is not finite


@dataclass(frozen=True)
class Revision:
    number: int
    token: str
    """Keys the checkpoints, which must not outlive the labels that they were computed from."""

    @classmethod
    def of(cls, folder: Path) -> Self:
        if not (folder / _FILE).exists():
            return cls.begin(folder, 0)
        stored = read_versioned(folder / _FILE, REVISION_FORMAT)
        return cls(stored["number"], stored["token"])

    @classmethod
    def begin(cls, folder: Path, number: int) -> Self:
        revision = cls(number, secrets.token_hex(8))
        # A disk that takes nothing is reported by the store, with the first label.
        with suppress(OSError), replacing(folder / _FILE) as temporary:
            temporary.write_text(json.dumps({"format": REVISION_FORMAT, **asdict(revision)}))
        return revision

    @property
    def subfolder(self) -> str:
        return f"revision-{self.number}" if self.number else ""


def has_changed(
    stored: pd.DataFrame, simulate: Callable[[np.ndarray], pd.DataFrame], step: int
) -> bool:
    """``simulate`` gives today's outputs for rows of ``stored``, of which ``step`` go at a time.

    Where an answer differs, a second call tells a change from noise. Under noise alone the three
    answers are exchangeable, so the stored one is the odd one out at most one time in three.
    """
    from scipy.special import bdtrc

    first, second, moved = [], [], 0
    for start in range(0, len(stored), step):
        rows = np.arange(start, min(start + step, len(stored)))
        first.append(simulate(rows))
        if not start and not _apart(*_as_numbers(stored.iloc[rows], *first)).any():
            return False
        # In another order, since a solver may start from its last solution.
        second.append(simulate(rows[::-1]).iloc[::-1])
        old, one, two = _as_numbers(stored[: rows[-1] + 1], pd.concat(first), pd.concat(second))
        noisy = _apart(one, two).any(axis=0)
        moved = int(_apart(old, one)[:, ~noisy].any(axis=1).sum())
        odd, varied = _odd_ones_out(np.stack([old, one, two])[:, :, noisy])
        chance = bdtrc(odd - 1, varied, 1 / 3) if odd else 1.0
        if moved >= _MOVED or chance < _CHANGED:
            return True
        if not moved and chance > _SUSPECT:
            return False
    return moved > 0


def _as_numbers(*answers: pd.DataFrame) -> np.ndarray:
    """With shape (answers, points, outputs). Words are numbered, and a missing value is a value."""
    table, columns = pd.concat(answers, ignore_index=True), []
    for _, column in table.items():
        if column.dtype.kind in "biuf":
            columns.append(column.to_numpy(dtype=float, na_value=np.nan))
        else:
            columns.append(pd.factorize(column.astype("string"), sort=True)[0])
    values = np.nan_to_num(np.column_stack(columns), nan=2 * _FAR, posinf=_FAR, neginf=-_FAR)
    return values.astype(float).reshape(len(answers), -1, len(columns))


def _apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    usual = np.median(np.where(np.abs(one) < _FAR, np.abs(one), 0), axis=0)
    return np.abs(one - other) > _ROUNDING * np.maximum(np.abs(one), usual)


def _odd_ones_out(answers: np.ndarray) -> tuple[int, int]:
    """Of shape (3, points, outputs): at how many points the first answer lies farthest from the
    others, and at how many they differ at all."""
    spread = np.ptp(answers, axis=0)
    old, one, two = answers / np.where(spread > 0, spread, 1)
    apart = [np.abs(gap).sum(axis=1) for gap in (one - two, old - one, old - two)]
    return int((apart[0] < np.minimum(*apart[1:])).sum()), int(spread.any(axis=1).sum())
