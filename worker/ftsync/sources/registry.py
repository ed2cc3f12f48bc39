"""Choosing a shard's `Source` class. Those for local files are listed in `CAPTURES`."""

from pkgutil import resolve_name

from ftsync.config import Config
from ftsync.sources.interface import Source
from ftsync_producers.shared.config.project import CAPTURES, Shard
from ftsync_producers.shared.errors import StorageError

_D1 = "ftsync.sources.d1.source:D1Source"


def source_of(config: Config, shard: Shard, capture: str | None = None) -> Source:
    """Return the `Source` that the config names, or the one for the `capture` that was applied."""
    if (capture := capture or config.project.capture) not in CAPTURES:
        raise StorageError(
            f'{shard.index_file}: was built with capture = "{capture}", which this ftsync lacks. '
            "Upgrade ftsync."
        )
    source: Source = resolve_name(_D1 if shard.binding else CAPTURES[capture])(config, shard)
    return source


def source_classes() -> list[type[Source]]:
    return [resolve_name(name) for name in (*CAPTURES.values(), _D1)]
