"""The entry point of each worker process that `ftsync run` starts."""

import gc
import os
import signal
import sys
import threading
from dataclasses import dataclass

import msgspec

from ftsync import logs
from ftsync.config import load_config
from ftsync_producers.shared.errors import FtsyncError

EXIT_STALLED = 1
EXIT_REFUSED = 2
# Once its supervisor has gone, a worker has this long to finish its current slice of work.
ORPHAN_SECONDS = 5.0


@dataclass(frozen=True)
class WorkerOptions:
    config: str
    queues: list[str]
    burst: bool
    log_format: str


def _die_with_supervisor() -> None:
    """Stop this process when standard input closes.

    Standard input is a pipe from the supervisor, so the kernel closes it even after `kill -9`.
    """
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait(ORPHAN_SECONDS)
    os._exit(EXIT_STALLED)


def main() -> int:
    options = msgspec.json.decode(sys.argv[1], type=WorkerOptions)
    logs.configure(options.log_format)
    threading.Thread(target=_die_with_supervisor, daemon=True).start()
    gc.disable()  # the imports make no garbage, so collecting during them only slows the start
    from ftsync.queue.worker import Worker

    try:
        worker = Worker(options.queues, config=load_config(options.config))
        # Keep the imported objects out of full garbage collections, which would delay edits.
        gc.freeze()
        gc.enable()
        worker.work(burst=options.burst, logging_level="WARNING")
    except FtsyncError as error:
        logs.log.error("%s", error)
        return EXIT_REFUSED
    return 0


if __name__ == "__main__":
    sys.exit(main())
