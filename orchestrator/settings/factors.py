"""A setting that is a range of factors."""

from typing import Annotated

from pydantic import AfterValidator, NonNegativeFloat


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError(f"the low end ({ends[0]:g}) is above the high end ({ends[1]:g})")
    return ends


Factors = Annotated[tuple[NonNegativeFloat, NonNegativeFloat], AfterValidator(_ordered)]
