"""What one method saves on another, over the same instances."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit


@dataclass(frozen=True)
class Saving:
    """A share of the rival's total cost, in percent, and its two-sided confidence interval."""

    percent: float
    low_percent: float
    high_percent: float
    instances: int
    cheaper_instances: int

    def __str__(self) -> str:
        spread = self.low_percent < self.high_percent
        interval = f" ({self.low_percent:.2f} to {self.high_percent:.2f})" if spread else ""
        return f"{self.percent:.2f} %{interval}"

    @classmethod
    def of(cls, costs: np.ndarray, rivals: np.ndarray, confidence: float) -> Self:
        """Over the instances at which both are known, by Student's t for a ratio of paired means.

        >>> print(Saving.of(np.array([9.0, 19, 26]), np.array([10.0, 20, 30]), 0.95))
        10.00 % (-2.42 to 22.42)
        """
        both = np.isfinite(costs) & np.isfinite(rivals)
        saved, rivals, count = (rivals - costs)[both], rivals[both], int(both.sum())
        total = rivals.sum() or np.nan
        share, reach = saved.sum() / abs(total), np.nan
        if count > 1:
            error = np.std(saved - saved.sum() / total * rivals, ddof=1) * count**0.5 / abs(total)
            reach = stdtrit(count - 1, (1 + confidence) / 2) * error
        low, high = (100 * float(share + side * reach) for side in (-1, 1))
        cheaper = int((saved > 1e-6 * np.abs(rivals)).sum())
        return cls(100 * float(share), low, high, count, cheaper)
