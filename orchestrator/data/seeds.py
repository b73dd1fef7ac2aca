"""Seeds derive from the study's seed and the purpose of a draw, never from the order of work."""

import hashlib

import numpy as np


def derive_seed(seed: int, *purpose: str | int) -> int:
    """A 31-bit seed, which every library accepts, for one named purpose.

    >>> derive_seed(0, "certify", 1) == derive_seed(0, "certify", 1) != derive_seed(0, "margin")
    True
    """
    text = "\x1f".join(str(part) for part in (seed, *purpose))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big") >> 1


def derive_rng(seed: int, *purpose: str | int) -> np.random.Generator:
    """A generator of its own for one named purpose."""
    return np.random.default_rng([seed, derive_seed(seed, *purpose)])
