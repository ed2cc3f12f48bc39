"""Records a fault in a file beside the index file, where `shared.state.recorded_fault` finds it."""

import os
import threading
from contextlib import suppress
from pathlib import Path

from ftsync.storage.permissions import create_private
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.state import FAULTS, Fault, fault_file


def record(shard: Shard, fault: Fault, reason: str, index_inode: int | None) -> None:
    """Write the fault's file. Errors are ignored, since the caller also reports the fault."""
    if index_inode is None:
        return
    staging = Path(f"{fault_file(shard, fault)}-{threading.get_native_id()}")
    try:
        create_private(staging, shard.index_file)
        staging.write_text(f"{index_inode} {reason}", "utf-8", "replace")
        staging.replace(fault_file(shard, fault))
    except OSError:
        with suppress(OSError):
            staging.unlink()


def clear(shard: Shard, *faults: Fault) -> None:
    """Clear these faults, or all faults if none is named."""
    for fault in faults or FAULTS:
        with suppress(OSError):
            os.unlink(fault_file(shard, fault))  # noqa: PTH108
