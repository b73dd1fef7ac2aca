"""The process that follows a live journal, so that the driver never imports or awaits MLflow."""

import signal
import time
from contextlib import suppress
from pathlib import Path

from orchestrator.tracking.child import bind_to_parent
from orchestrator.tracking.journal import Journal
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


def main(home: str, folder: str) -> None:
    # `ray job stop` signals every process of a job, and this one has the end still to send.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    journal = Journal(Path(folder))
    with journal.lock("sender"):
        follow(Store.of(Path(home)), journal)


if __name__ == "__main__":
    main(*bind_to_parent())
