"""The part of `ftsync.toml` that writers and workers share: the name, the shards and Redis."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import msgspec

from ftsync_producers.shared.config.origin import ConfigLike, Origin, expand
from ftsync_producers.shared.config.settings import convert
from ftsync_producers.shared.errors import ConfigError, StorageError

# The registry of sources: each value of `capture`, and the class with which workers follow it. Writers
# check the same names, so the registry is here and not in `ftsync.sources`.
CAPTURES = {
    "wal": "ftsync.sources.wal.source:WalSource",
    "outbox": "ftsync.sources.outbox.source:OutboxSource",
}

_IN_MEMORY = re.compile(r":memory:|file::memory:.*|file:.*[?&]mode=memory\b.*")


class Relays(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Which processes move outbox rows towards the workers. One of the two is enough."""

    producer: bool = True
    worker: bool = True


class D1Settings(msgspec.Struct, frozen=True):
    url: str = ""
    folder: str = "d1"
    publish: bool = True
    poll_seconds: Annotated[float, msgspec.Meta(ge=0.01, le=50)] = 1
    timeout_seconds: Annotated[float, msgspec.Meta(ge=0.01, le=3600)] = 30
    bulk_rows_per_second: Annotated[float, msgspec.Meta(ge=0.01, le=10**9)] | None = None


class ProjectSettings(msgspec.Struct, frozen=True):
    name: str
    databases: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    redis: str | None = None
    relay: Relays = Relays()
    capture: str = "outbox"
    d1: D1Settings = D1Settings()


@dataclass(frozen=True)
class Shard:
    number: int
    source: Path
    """The source's path with symbolic links resolved, so that it stays paired with its index file."""
    named: Path
    """The path as the config gives it."""
    binding: str | None = None
    """For a shard on D1: the database's name in the gateway. `source` is then the local replica."""

    @classmethod
    def at(cls, number: int, named: Path, binding: str | None = None) -> "Shard":
        return cls(number, Path(os.path.realpath(named)), named, binding)

    def current(self) -> "Shard":
        """Return this shard with its symbolic links resolved again, in case one has changed."""
        return Shard.at(self.number, self.named, self.binding)

    @property
    def name(self) -> str:
        """The name of the application's database, for messages."""
        return f"d1:{self.binding}" if self.binding else str(self.source)

    @property
    def is_replica(self) -> bool:
        """Whether `source` is ftsync's own copy of a remote database, and not the application's file."""
        return self.binding is not None

    def refuse_replica(self, advice: str) -> None:
        """Raise ConfigError with this advice if the shard is on D1, where the caller cannot work."""
        if self.binding:
            raise ConfigError(f"Shard {self.number} is on D1 ({self.name}). {advice}")

    @cached_property
    def index_file(self) -> Path:
        return self.source.with_name(f"{self.source.stem}.search{self.source.suffix or '.db'}")


@dataclass(frozen=True)
class Project:
    origin: Origin
    name: str
    databases: tuple[Path, ...]
    relay: Relays
    capture: str
    redis_url: str | None = field(repr=False)
    bindings: tuple[str | None, ...]
    d1: D1Settings
    varies: bool
    """True if `databases` uses variables, so the same config may name other files elsewhere."""

    @property
    def path(self) -> Path:
        return self.origin.path

    @property
    def writers_report(self) -> bool:
        """Whether writers must report the rows that they change. Otherwise workers find them."""
        return self.capture == "outbox"

    @property
    def shards(self) -> tuple[Shard, ...]:
        """All the shards, with their symbolic links resolved at the time of the call."""
        return tuple(map(self.shard, range(len(self.databases))))

    def shard(self, number: int) -> Shard:
        if not 0 <= number < len(self.databases):
            raise ConfigError(
                f"{self.path}: there is no shard {number}; "
                f"they are numbered from 0 to {len(self.databases) - 1}."
            )
        return Shard.at(number, self.databases[number], self.bindings[number])

    def shard_of(self, file: str) -> Shard | None:
        """Return the shard whose source is this file, or None. Replicas are not considered."""
        path = Path(os.path.realpath(file))
        return next((s for s in self.shards if s.source == path and not s.binding), None)

    def local_shards(self) -> list[Shard]:
        """Return the shards that have a source or an index file here. Raises StorageError if none has."""
        shards = [s for s in self.shards if s.source.exists() or s.index_file.exists()]
        if not shards and (binding := self.bindings[0]):
            raise StorageError(f"d1:{binding}: is not set up here. Run `ftsync apply` first.")
        if not shards:
            raise StorageError(
                f"{self.shards[0].source}: no such file. Check `databases` in {self.path}."
            )
        return shards


def load_project(config: ConfigLike | Origin) -> Project:
    origin = Origin.of(config)
    return parse_project(origin, origin.read())


def parse_project(origin: Origin, table: dict[str, Any]) -> Project:
    path = origin.path
    settings = convert(table, ProjectSettings, str(path))
    if not re.fullmatch(r"[\w.-]{1,64}", settings.name):
        raise ConfigError(
            f"{path}: name: use 1 to 64 letters, digits, dots, dashes and underscores."
        )
    names = tuple(expand(name, f"{path}: databases") for name in settings.databases)
    if not all(name.strip("./") for name in names):
        raise ConfigError(f'{path}: databases: each entry must name a file, such as "app.db".')
    if any(map(_IN_MEMORY.fullmatch, names)):
        raise ConfigError(
            f"{path}: databases: an in-memory database cannot be indexed. Use a file, in tests too."
        )
    if settings.capture not in CAPTURES:
        raise ConfigError(f"{path}: capture: write {one_of(CAPTURES)}.")
    d1 = msgspec.structs.replace(
        settings.d1,
        url=expand(settings.d1.url, f"{path}: d1: url"),
        folder=expand(settings.d1.folder, f"{path}: d1: folder"),
    )
    bindings = tuple(_binding(path, name) for name in names)
    databases = tuple(
        path.parent / d1.folder / f"{binding}.db" if binding else path.parent / name
        for name, binding in zip(names, bindings, strict=True)
    )
    redis_url = (
        os.environ.get("FTSYNC_REDIS_URL") or expand(settings.redis or "", f"{path}: redis") or None
    )
    project = Project(
        origin=origin,
        name=settings.name,
        databases=databases,
        relay=settings.relay,
        capture=settings.capture,
        redis_url=redis_url,
        bindings=bindings,
        d1=d1,
        varies=names != settings.databases,
    )
    files = [file for shard in project.shards for file in (shard.source, shard.index_file)]
    if len(set(files)) < len(files):
        raise ConfigError(
            f"{path}: databases: two entries name one file, or one names another's index file. "
            "Give each shard its own."
        )
    return project


def one_of(choices: Iterable[str]) -> str:
    """List the choices for an error message, as in `"a", "b" or "c"`."""
    *others, last = (f'"{choice}"' for choice in choices)
    return f"{', '.join(others)} or {last}"


def _binding(path: Path, database: str) -> str | None:
    if not database.startswith("d1:"):
        return None
    if not re.fullmatch(r"d1:[\w-]{1,64}", database, re.ASCII):
        raise ConfigError(
            f'{path}: databases: write a D1 database as "d1:DB_0", with its binding in the gateway.'
        )
    return database.removeprefix("d1:")
