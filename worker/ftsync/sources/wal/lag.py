"""When the oldest commit that the workers have yet to see was made. The WAL holds no times.

It lies between the last moment at which anyone found the shard current, and the last write to its
files. Whoever first sees the shard behind makes an estimate and records it, so that lag rises steadily.
A small file beside the index file holds the estimate, and its time is that last moment.
"""

import os
from contextlib import suppress
from pathlib import Path

from ftsync.indexfile.files import lag_file
from ftsync.storage.permissions import create_private
from ftsync.storage.sizes import modified_at
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.sqlite.wal_index import Position
from ftsync_producers.shared.state import now_ms

HEADER_ATTEMPTS = 100


def note_current(shard: Shard) -> None:
    with suppress(OSError):
        os.utime(_existing(shard))


def waiting(shard: Shard, source: SourceConnection, position: Position) -> tuple[int, int | None]:
    """How many commits wait, at least, and the time of the first. An audit counts as one."""
    if position.owes_audit:
        return 1, position.doubted_at or position.seen_at
    header = next(filter(None, (source.wal_index.header() for _ in range(HEADER_ATTEMPTS))), None)
    if position.is_current(header, FileStats.of(shard.source).main):
        note_current(shard)
        return 0, None
    commits = max(header.mark.commits - position.mark.commits, 1) if header else 1
    earliest = position.seen_at
    with suppress(OSError, ValueError):
        earliest = max(earliest, lag_file(shard).stat().st_mtime_ns // 1_000_000)
        seen_at, since = map(int, lag_file(shard).read_text().split())
        if seen_at == position.seen_at:
            return commits, since
    if earliest > now_ms():  # the clock has been stepped back
        earliest = modified_at(shard)
    # As if the commits were evenly spread, which is exact for a single one.
    latest = max(modified_at(shard), earliest)
    since = earliest + (latest - earliest) // commits
    with suppress(OSError):
        _existing(shard).write_text(f"{position.seen_at} {since}")
    return commits, since


def _existing(shard: Shard) -> Path:
    if not (path := lag_file(shard)).exists():
        create_private(path, shard.index_file)
    return path
