"""The process that follows a live journal, so that the driver never imports or awaits MLflow."""

import logging
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from orchestrator.tracking.journal import Journal, append
from orchestrator.tracking.model import rehearse
from orchestrator.tracking.replay import Replay, send_leftovers
from orchestrator.tracking.store import Store, cause

POLL_S = 0.05
RETRY_S = 1.0


def follow(store: Store, journal: Journal) -> None:
    """Send events as they come, through any outage, until the top run has ended."""
    while True:
        try:
            client = store.connect()
            journal.trouble.unlink(missing_ok=True)
            replay = Replay(store, client, journal)
            replay.advance()
            send_leftovers(store, client)
            if not replay.ended:
                rehearse(journal.files)  # now, while nobody waits for it
            while not replay.ended:
                time.sleep(POLL_S)
                replay.advance()
            replay.finish()
            return
        except Exception as error:
            with suppress(OSError):
                journal.trouble.write_text(cause(error), encoding="utf-8")
            time.sleep(RETRY_S)


class _Relay(logging.Handler):
    """Passes warnings to the driver, since nobody reads this process's output."""

    def __init__(self, receipts: Path) -> None:
        super().__init__(logging.WARNING)
        self._receipts = receipts

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            append(self._receipts, {"warning": record.getMessage()})


def main(home: str, folder: str) -> None:
    # `ray job stop` signals every process of a job, and this one has the end still to send.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    store, journal = Store.of(Path(home)), Journal(Path(folder))
    logging.getLogger("orchestrator").addHandler(_Relay(journal.receipts(store)))
    with journal.lock("sender"):
        follow(store, journal)


if __name__ == "__main__":
    main(*sys.argv[1:])
