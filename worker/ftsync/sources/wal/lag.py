"""Estimating the time of the oldest commit that the workers have not seen. The WAL records no times.

That commit was made after anyone last found the shard up to date, and no later than the last write
to the source's files. The first process to find the shard behind records its estimate, and the
others reuse it, so that the reported lag rises steadily. The estimate is stored in a small file
beside the index file. That file's mtime says when the shard was last found up to date.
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
    """Record that the shard is up to date at this moment."""
    with suppress(OSError):
        os.utime(_ensure_lag_file(shard))


def waiting(shard: Shard, source: SourceConnection, position: Position) -> tuple[int, int | None]:
    """Return a lower bound on the number of unseen commits, and the time of the oldest.

    An audit that is owed counts as one commit.
    """
    if position.owes_audit:
        return 1, position.audit_needed_at or position.seen_at
    header = next(filter(None, (source.wal_index.header() for _ in range(HEADER_ATTEMPTS))), None)
    if position.is_current(header, FileStats.of(shard.source).main):
        note_current(shard)
        return 0, None
    commits = max(header.commit.commits - position.commit.commits, 1) if header else 1
    earliest = position.seen_at
    with suppress(OSError, ValueError):
        earliest = max(earliest, lag_file(shard).stat().st_mtime_ns // 1_000_000)
        seen_at, since = map(int, lag_file(shard).read_text().split())
        if seen_at == position.seen_at:
            return commits, since
    if earliest > now_ms():  # the clock has been stepped back
        earliest = modified_at(shard)
    # Assume that the commits were evenly spread. For a single commit, the result is exact.
    latest = max(modified_at(shard), earliest)
    since = earliest + (latest - earliest) // commits
    with suppress(OSError):
        _ensure_lag_file(shard).write_text(f"{position.seen_at} {since}")
    return commits, since


def _ensure_lag_file(shard: Shard) -> Path:
    if not (path := lag_file(shard)).exists():
        create_private(path, shard.index_file)
    return path
