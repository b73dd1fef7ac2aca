"""For commands that are short beside their imports."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def quick_imports() -> Iterator[None]:
    """Nothing that the block loads is garbage, so the collector need not search it, now or later.

    It acts only in a process that is still to import NumPy, and so is the command's own.
    """
    if "numpy" in sys.modules:
        yield
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as on a worker; the others would spin
    gc.disable()
    try:
        _spare_scipy_stats()
        yield
    finally:
        gc.freeze()
        gc.enable()


def _spare_scipy_stats() -> None:
    """Pyomo follows any import of SciPy with one of scipy.stats, which SciPy loads on demand."""
    from pyomo.common import dependencies

    with suppress(AttributeError):
        dependencies.scipy._indicator_flag._callback = None
