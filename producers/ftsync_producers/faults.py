"""Faults that one process has met and the others must know of.

Each is a small file beside the index file, which may itself be locked, full or corrupt. It names
that file's inode, so it lapses when another takes its place.
"""

import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

from ftsync_producers.database import inode
from ftsync_producers.files import create_private
from ftsync_producers.project import Shard

Fault = Literal["stalled", "damaged"]
FAULTS: tuple[Fault, ...] = get_args(Fault)


def record(shard: Shard, fault: Fault, reason: str, index_inode: int | None) -> None:
    """Does nothing where the folder cannot be written: the caller reports the fault as well."""
    if index_inode is None:
        return
    draft = Path(f"{_file(shard, fault)}-{threading.get_native_id()}")
    try:
        create_private(draft, shard.index_file)
        draft.write_text(f"{index_inode} {reason}", "utf-8", "replace")
        draft.replace(_file(shard, fault))
    except OSError:
        with suppress(OSError):
            draft.unlink()


def reason(shard: Shard, fault: Fault) -> str | None:
    """None unless the fault is recorded for the index file that is there now."""
    if not os.access(path := _file(shard, fault), os.R_OK):
        return None
    with suppress(OSError), open(path, encoding="utf-8", errors="replace") as file:  # noqa: PTH123
        number, _, text = file.read().partition(" ")
        if number == str(inode(shard.index_file)):
            return text
    return None


def clear(shard: Shard, *faults: Fault) -> None:
    for fault in faults:
        with suppress(OSError):
            os.unlink(_file(shard, fault))  # noqa: PTH108


def _file(shard: Shard, fault: Fault) -> str:
    """Not a Path, which would cost each transaction more than the system call does."""
    return f"{shard.index_file}-{fault}"
