"""The instances of a history that are kept for the certification."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class HeldOut:
    count: int
    """Of instances. ``rows`` has one for each of their periods."""
    rows: pd.DataFrame
    earlier: pd.DataFrame
    """The rows before them, which are learnt from."""
    span: str
    """For a user: their first and last time, or else their rows in the file."""
    days: np.ndarray | None
    """The day of each of ``rows``, if the history gives it."""
    total: int
    """The instances of the whole history."""
    total_days: float | None
    notes: tuple[str, ...]
    """Sentences on the rows of the file that were left out."""

    def shortage(self, needed: int) -> str:
        """For a user: how much more history it takes to hold out so many instances, if any."""
        if self.count >= needed:
            return ""
        text = (
            f"The history holds out {self.count:,} instances, and the target needs "
            f"{needed - self.count:,} more."
        )
        if (more := 2 * needed - self.total) <= 0:
            return f"{text} Set task.held_out to {needed:,}."
        text += f" To learn from as many, it must be longer by {more:,} instances"
        if self.total_days is None:
            return f"{text}."
        return f"{text}, or about {np.ceil(self.total_days * more / self.total):,.0f} days."

    def contains(self, points: pd.DataFrame) -> np.ndarray:
        """Which points are held-out rows. One that also came earlier, as a night may, is not."""
        shared = [name for name in self.rows if name in points]
        if not shared:
            return np.zeros(len(points), dtype=bool)
        keys, own, earlier = (row_keys(rows[shared]) for rows in (points, self.rows, self.earlier))
        return np.isin(keys, own) & ~np.isin(keys, earlier)


def row_keys(rows: pd.DataFrame) -> np.ndarray:
    """A hash of each row, in single precision, since files round their numbers."""
    return pd.util.hash_pandas_object(rows.astype(np.float32) + 0, index=False).to_numpy()
