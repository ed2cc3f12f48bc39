"""How much disk a shard's files take."""

from dataclasses import dataclass
from pathlib import Path

from ftsync_producers.shared.project import Shard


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
