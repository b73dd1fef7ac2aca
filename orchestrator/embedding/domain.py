"""The box in which a surrogate's inputs lie, and the gap that keeps a solution off a split."""

from dataclasses import dataclass

import numpy as np

# As a share of the range, on each side of a split. A solver may be off by 1e-6 in a row, and by
# 1e-6 of the range through a binary; the gap must exceed their sum.
GAP = 5e-6
_KEEPS_THIN = 10  # the greatest caution at which a box thinner than the gap still counts


@dataclass(frozen=True, eq=False)
class Domain:
    """``low <= x <= high``. Formulations work on ``z = (x - low) / (high - low)``, from 0 to 1."""

    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray  # inputs that take whole values only, and so need no gap
    caution: int = 1  # multiplies every gap, after `predict` has disputed a solution

    @property
    def span(self) -> np.ndarray:
        return self.high - self.low

    @property
    def gap(self) -> np.ndarray:
        rounding = 4 * np.spacing(np.maximum(np.abs(self.low), np.abs(self.high)))
        return self.caution * np.maximum(GAP * self.span, rounding)

    def __getitem__(self, features: list[int]) -> "Domain":
        return Domain(self.low[features], self.high[features], self.integer[features], self.caution)

    def shares(self, x: np.ndarray) -> np.ndarray:
        """``z`` for each ``x``, clipped to the box."""
        return np.clip((x - self.low) / np.where(self.span > 0, self.span, 1.0), 0, 1)

    def inset(
        self, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Closed boxes inside the boxes ``lower < x <= upper``, and which of them hold a point.

        A side that the bounds imply becomes infinite, and any other moves in by the gap. A box too
        thin for that keeps one plane: the bound that it touches, or zero, or else its middle.
        """
        at_low, at_high = lower < self.low, upper >= self.high
        alive = (lower < self.high) & (upper >= self.low) & (lower < upper)
        start = np.where(self.integer, np.floor(lower) + 1, lower + self.gap)
        end = np.where(self.integer, np.floor(upper), upper - self.gap)
        start, end = np.where(at_low, -np.inf, start), np.where(at_high, np.inf, end)
        thin = np.maximum(start, self.low) > np.minimum(end, self.high)
        middle = (np.maximum(lower, self.low) + np.minimum(upper, self.high)) / 2
        middle = np.where((lower < 0) & (upper >= 0), 0.0, np.where(middle > lower, middle, upper))
        plane = np.where(at_low, self.low, np.where(at_high, self.high, middle))
        kept = thin & ~self.integer & (self.caution <= _KEEPS_THIN) & (plane > lower)
        start, end = np.where(kept & ~at_low, plane, start), np.where(kept & ~at_high, plane, end)
        return start, end, (alive & (kept | ~thin)).all(axis=1)
