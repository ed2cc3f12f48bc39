"""The destinations that exist, and which shards each one serves."""

from collections.abc import Callable
from pkgutil import resolve_name

from ftsync.config import Config
from ftsync.destinations.interface import Destination
from ftsync_producers.shared.config.project import Shard

# Each class, with a test of whether it serves a shard. A class that serves no shard is not imported.
DESTINATIONS: dict[str, Callable[[Config, Shard], bool]] = {
    "ftsync.destinations.d1.destination:D1Destination": lambda _, shard: bool(shard.binding),
}


def destinations_of(config: Config, shard: Shard) -> list[Destination]:
    names = [name for name, serves in DESTINATIONS.items() if serves(config, shard)]
    return [resolve_name(name)(config, shard) for name in names]
