"""Sets up an example with real workers, and prints each edit and search as it happens."""

import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import click

from ftsync.admin import apply
from ftsync.config import Config, load_config
from ftsync.queue.supervisor import Supervisor
from ftsync.search.searcher import Searcher
from ftsync_producers import Producer
from ftsync_producers.shared.changes import events, outbox

EXAMPLES = Path(str(files("ftsync.sql") / "examples"))
WAIT_SECONDS = 120


def copy_folder(source: Path, target: Path) -> None:
    """Copy a folder of the installed package, without its caches or its files' permissions."""
    ignore = shutil.ignore_patterns("__pycache__", "*.db", "*.db-*")
    shutil.copytree(source, target, copy_function=shutil.copyfile, ignore=ignore)


def copy_example(name: str, folder: Path) -> Config:
    copy_folder(EXAMPLES / name, folder)
    config = load_config(folder / "ftsync.toml")
    if (schema := folder / "schema.sql").exists():
        for shard in config.project.shards:
            with closing(sqlite3.connect(shard.source)) as db:
                db.executescript(schema.read_text(encoding="utf-8"))
    return config


@dataclass(frozen=True)
class Narrator:
    producer: Producer
    searcher: Searcher

    def edit(self, what: str, sql: str, values: tuple[object, ...] = (), shard: int = 0) -> None:
        with closing(self.producer.connect(shard)) as db:
            db.execute("PRAGMA foreign_keys = ON")
            with db:
                db.execute(sql, values)
            self.await_search(what)

    def await_search(self, what: str) -> None:
        committed = time.perf_counter()
        self.producer.wait(WAIT_SECONDS)
        delay = f"searchable {(time.perf_counter() - committed) * 1000:.0f} ms after the commit"
        click.echo(f"\n  {what}: {click.style(delay, fg='green')}")

    def search(self, index: str, query: str, show: str, **options: Any) -> None:
        page = self.searcher.search(index, query, limit=3, **options)
        request = " ".join([repr(query), *(f"{name}={value}" for name, value in options.items())])
        hits = "; ".join(str(hit.fields[show]).partition("\n")[0][:48] for hit in page.hits)
        more = f" and {page.total - len(page.hits):,} more" if page.total > len(page.hits) else ""
        click.echo(f"    search {request} → {hits or 'no hits'}{more}")


@contextmanager
def running(config: Config, title: str) -> Iterator[Narrator]:
    click.secho(f"\n{title}", bold=True)
    apply.apply_all(config, config.shards())
    path = config.project.path
    with (
        Supervisor(config, config.project.shards) as supervisor,
        Producer(path) as producer,
        Searcher(path) as searcher,
    ):
        supervisor.check()
        # Wait for an empty event on each shard, so that the first lag shown excludes worker
        # start-up.
        for shard in config.project.shards:
            with closing(sqlite3.connect(shard.source)) as db, db:
                outbox.append(db.cursor(), [events.NOTHING_CHANGED])
        producer.wait(WAIT_SECONDS)
        yield Narrator(producer, searcher)
