"""How the loads of a dispatch study vary between its instances."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from orchestrator.data.samplers import correlated_kumaraswamy
from orchestrator.sections import Settings


class LoadSettings(Settings):
    """Each load is nominal × (low + (high − low) u), with u Kumaraswamy(a, b) distributed."""

    low: float = Field(0.75, ge=0)
    high: float = Field(1.25, gt=0)
    a: PositiveFloat = 1.6
    b: PositiveFloat = 2.8
    correlation: float = Field(0.75, ge=0, le=1)
    """Between any two loads, in a Gaussian copula."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low}) must not be above high ({self.high})")
        return self

    def factors(self, count: int, loads: int, rng: np.random.Generator) -> np.ndarray:
        """A row of factors on the nominal loads for each draw."""
        u = correlated_kumaraswamy(count, loads, rng, self.correlation, self.a, self.b)
        return self.low + (self.high - self.low) * u

    def ranges_mw(
        self, names: Sequence[str], nominal: np.ndarray
    ) -> dict[str, tuple[float, float]]:
        """The least and the most that each load can be drawn as. A nominal one may be negative."""
        ends = np.sort(np.outer(nominal, [self.low, self.high]), axis=1) + 0.0
        return {name: (low, high) for name, (low, high) in zip(names, ends.tolist(), strict=True)}
