"""Reading and checking all of `ftsync.toml`.

`parse_project` reads the keys that writers need too. This module adds the indexes and the settings
of workers and searchers.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from ftsync.indexes.definition import Definition
from ftsync.indexes.spec import IndexSpec
from ftsync.kinds.registry import KINDS, kind_named
from ftsync.text.locales import canonical
from ftsync_producers.shared.config.origin import ConfigLike, Origin, expand
from ftsync_producers.shared.config.project import (
    D1Settings,
    Project,
    ProjectSettings,
    Shard,
    one_of,
    parse_project,
)
from ftsync_producers.shared.config.settings import convert, suggestion
from ftsync_producers.shared.config.textfile import read_text
from ftsync_producers.shared.errors import ConfigError
from ftsync_producers.shared.sqlite.sqltext import fold_name

Seconds = Annotated[float, Meta(gt=0, le=10**9)]


class Retention(Struct, frozen=True):
    column: str = "deleted_at"
    days: Annotated[float, Meta(ge=0, le=10**5)] = 30


class Schedule(Struct, frozen=True):
    reconcile_seconds: Seconds | None = None
    maintain_seconds: Seconds | None = None


class Settings(Struct, frozen=True):
    default_locale: str = "en"
    coverage_threshold: Annotated[float, Meta(ge=0, le=1)] = 0.95
    slow_query_ms: Annotated[float, Meta(ge=0)] = 50
    max_document_bytes: Annotated[int, Meta(ge=1, le=10**9)] = 8 * 1024 * 1024
    migrations: str = "migrations"
    release_source: bool = True
    search_timeout_seconds: Seconds = 10
    remote_timeout_seconds: Seconds = 2
    allowed_hosts: tuple[str, ...] = ()
    schedule: Schedule = Schedule()


class _Tables(Struct):
    indexes: dict[str, Any] = {}
    retention: dict[str, Any] = {}
    remote: dict[str, str] = {}


@dataclass(frozen=True)
class Config:
    project: Project
    settings: Settings
    indexes: Mapping[str, IndexSpec]
    retention: Mapping[str, Retention]
    remote: Mapping[int, str]
    """For each shard that another host serves: that host's URL."""
    placement: object
    """The result of `written_placement`, kept to detect an edit that names other shards."""

    @property
    def folder(self) -> Path:
        return self.project.path.parent

    @property
    def d1(self) -> D1Settings:
        return self.project.d1

    def where(self, index: str) -> str:
        return f"{self.project.path}: indexes.{index}"

    def index(self, name: str) -> IndexSpec:
        if name not in self.indexes:
            fix = suggestion(name, self.indexes) or f" It has {', '.join(self.indexes) or 'none'}."
            raise ConfigError(f'{self.project.path}: there is no index "{name}".{fix}')
        return self.indexes[name]

    def unapplied(self, applied: Iterable[Definition]) -> list[str]:
        """Name the indexes that the config has added, changed or dropped since the last `apply`."""
        newest = {definition.name: definition for definition in applied}
        return [
            name
            for name in sorted({*newest, *self.indexes})
            if name not in newest
            or name not in self.indexes
            or not newest[name].follows(self.indexes[name], self.settings.default_locale)
        ]

    def shards(self, numbers: tuple[int, ...] = ()) -> list[Shard]:
        """Return the shards with these numbers, or by default the local ones.

        A shard is local unless `remote` lists it and its source is missing on this host.
        """
        if numbers:
            return [self.project.shard(number) for number in sorted(set(numbers))]
        return [s for s in self.project.shards if s.number not in self.remote or s.source.exists()]


def load_config(config: ConfigLike | Origin = None) -> Config:
    origin = Origin.of(config)
    file, table, where = origin.path, origin.read(), str(origin.path)
    structs = ProjectSettings, Settings, _Tables
    _refuse_unknown_keys(table, [key for cls in structs for key in cls.__struct_fields__], where)
    project = parse_project(origin, table)
    settings = convert(table, Settings, where)
    _refuse_unknown_keys(
        table.get("schedule", {}), Schedule.__struct_fields__, f"{where}: schedule"
    )
    if (locale := canonical(settings.default_locale)) is None:
        raise ConfigError(
            f'{where}: default_locale: write a language tag, such as "en" or "pt-BR".'
        )
    tables = convert(table, _Tables, where)
    if len(set(map(fold_name, tables.indexes))) < len(tables.indexes):
        raise ConfigError(f"{where}: indexes: two names differ only in case. Rename one.")
    _refuse_unknown_keys(table.get("d1", {}), D1Settings.__struct_fields__, f"{where}: d1")
    if any(project.bindings):
        _check_d1(project, tables)
    migrations = expand(settings.migrations, f"{where}: migrations")
    urls = {number: expand(url, f"{where}: remote") for number, url in tables.remote.items()}
    return Config(
        project,
        msgspec.structs.replace(settings, default_locale=locale, migrations=migrations),
        {name: _index(file, name, index) for name, index in tables.indexes.items()},
        {name: _retention(f"{where}: retention.{name}", t) for name, t in tables.retention.items()},
        {_remote_shard(project, number, url): url.rstrip("/") for number, url in urls.items()},
        written_placement(table),
    )


def written_placement(table: Mapping[str, Any]) -> object:
    """Return the settings that say where the shards are, with their variables unexpanded."""
    return table.get("databases"), table.get("remote", {})


def _check_d1(project: Project, tables: _Tables) -> None:
    where = project.path
    if not project.writers_report:
        raise ConfigError(f"{where}: capture: D1 has no WAL to read, only an outbox. Remove it.")
    if not project.relay.worker:
        raise ConfigError(f"{where}: relay: worker: D1 shards need it. Remove it.")
    if tables.retention:
        raise ConfigError(
            f"{where}: retention: ftsync never deletes your rows in D1. Purge them from a Cron Trigger."
        )
    # These messages never quote the URL, in case it contains a password.
    url = re.fullmatch(r"(https?)://([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?(/[^\s?#]*)?", project.d1.url)
    if not url:
        raise ConfigError(
            f'{where}: d1: url: write the gateway\'s address as "https://HOST", with no credentials.'
        )
    if url[1] == "http" and not re.fullmatch(r"localhost|127(\.\d{1,3}){3}|\[::1\]", url[2]):
        raise ConfigError(f"{where}: d1: url: the token would travel in the clear. Use https.")


def _index(file: Path, name: str, table: object) -> IndexSpec:
    where = f"{file}: indexes.{name}"
    if not re.fullmatch(r"[^\W_][\w.-]{0,63}", name) or fold_name(name).startswith("sqlite_"):
        raise ConfigError(
            f"{where}: name it with up to 64 letters, digits, dots, dashes and underscores."
        )
    if not isinstance(table, dict):
        raise ConfigError(f"{where}: expected a table. Put its keys under [indexes.NAME].")
    kind = table.get("kind", "fts")
    if not isinstance(kind, str) or kind not in KINDS:
        raise ConfigError(f"{where}: kind: write {one_of(KINDS)}.")
    spec_type = kind_named(kind).spec
    if unknown := table.keys() - spec_type.config_keys():
        for other in KINDS:
            if misplaced := unknown & kind_named(other).spec.config_keys():
                raise ConfigError(
                    f'{where}: {min(misplaced)}: belongs to kind = "{other}". Remove it.'
                )
    _refuse_unknown_keys(table, spec_type.config_keys(), where)
    if ("query" in table) == ("query_file" in table):
        raise ConfigError(f"{where}: set either query or query_file, and not both.")
    for key in ("query_file", "model"):
        if isinstance(table.get(key), str):
            table[key] = expand(table[key], f"{where}: {key}")
    if "query_file" in table:
        try:
            table["query"] = read_text(file.parent / str(table["query_file"]))
        except ConfigError as error:
            raise ConfigError(f"{where}: query_file: {error}") from None
    if isinstance(table.get("key"), str):
        table["key"] = [table["key"]]
    spec = convert(table, spec_type, where)
    if len(set(map(fold_name, spec.key))) < len(spec.key):
        raise ConfigError(f"{where}: key: names a column twice. Remove one.")
    try:
        spec.check()
    except ConfigError as error:
        raise ConfigError(f"{where}: {error}") from None
    return spec


def _retention(where: str, table: Any) -> Retention:
    retention = convert(table, Retention, where)
    _refuse_unknown_keys(table, Retention.__struct_fields__, where)
    return retention


def _remote_shard(project: Project, number: str, url: str) -> int:
    if not number.isdecimal() or not re.fullmatch(r"https?://[^\s@?#]+", url):
        raise ConfigError(
            f'{project.path}: remote: write each entry as SHARD = "http://HOST:PORT", '
            "with no credentials."
        )
    return project.shard(int(number)).number


def _refuse_unknown_keys(table: Iterable[str], allowed: Iterable[str], where: str) -> None:
    choices = sorted(allowed)
    for key in table:
        if key not in choices:
            fix = suggestion(key, choices) or f" The keys here are {', '.join(choices)}."
            raise ConfigError(f'{where}: unknown key "{key}".{fix}')
