"""How much disk a shard's files take, and when its source was written."""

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
    return Sizes(
        *(
            _size(Path(f"{p}{end}"))
            for p in (shard.source, shard.index_file)
            for end in ("", "-wal")
        )
    )


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def modified_at(shard: Shard) -> int:
    """When the source was last written, in Unix milliseconds."""
    times = [0]
    for path in (shard.source, access.wal_files(shard.source)[0]):
        try:
            if (found := path.stat()).st_size:  # a reader can make an empty WAL
                times.append(found.st_mtime_ns // 1_000_000)
        except OSError:
            continue
    return max(times)
