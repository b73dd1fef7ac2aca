"""Runs HiGHS in the caller's thread, which the caller's own use of HiGHS may share.

HiGHS keeps a pool of workers for each thread that runs it. The first run sets the pool's size, and
a later one that asks for another size fails.
"""

from typing import Any

import highspy


def run_here(highs: Any) -> None:
    """Use the pool that this thread has, and leave it none if it had none. For the simplex only."""
    highs.setOptionValue("threads", 1)
    if highs.run() != highspy.HighsStatus.kError:
        highspy.Highs.resetGlobalScheduler(False)  # a pool of one has no worker to wait for
        return
    highs.setOptionValue("threads", 0)  # any size; the simplex stays serial
    highs.run()
