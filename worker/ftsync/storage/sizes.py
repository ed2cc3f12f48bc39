"""How much disk a shard's files take, and when its source was written."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite import access


@dataclass(frozen=True)
class Sizes:
    source: int
    source_wal: int
    index: int
    index_wal: int


def sizes(shard: Shard) -> Sizes:
    databases = shard.source, shard.index_file
    return Sizes(*(_size(Path(f"{path}{suffix}")) for path in databases for suffix in ("", "-wal")))


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def modified_at(shard: Shard) -> int:
    """Return when the source was last written, in Unix milliseconds."""
    times = [0]
    for path in (shard.source, access.wal_files(shard.source)[0]):
        with suppress(OSError):
            if (info := path.stat()).st_size:  # skip an empty WAL, which a reader can create
                times.append(info.st_mtime_ns // 1_000_000)
    return max(times)
