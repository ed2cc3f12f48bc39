"""A project in a temporary folder, and checks that do not go through the code under test."""

import itertools
import json
import operator
import os
import shutil
import sqlite3
import sys
import tomllib
from contextlib import ExitStack, closing
from functools import cached_property, lru_cache, partial
from pathlib import Path

import pytest
import urllib3
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from ftsync import Searcher
from ftsync.cli.main import main
from ftsync.config import load_config
from ftsync.demo.narrator import EXAMPLES
from ftsync.indexfile import counters
from ftsync.sync.catch_up import catch_up
from ftsync.sync.shard import ShardSync
from ftsync.text.words import indexed_with_stems, indexed_words
from ftsync_producers import Producer
from ftsync_producers.capture.mode import coarse_reason
from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.state import SyncState
from tests.helpers.plain_writer import PlainWriter
from tests.helpers.servers import Service, holders, until

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("FTSYNC_TEST_DATA") or ROOT.parent / "shared" / "data")

NOTES = "CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT, views INTEGER DEFAULT 0);"

exact_capture = pytest.mark.skipif(bool(coarse_reason()), reason="needs exact capture")
# A test that makes a project runs in both modes of capture, unless it has one of these.
wal_capture = pytest.mark.parametrize("capture", ["wal"])
outbox_capture = pytest.mark.parametrize("capture", ["outbox"])


def public_data(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not under FTSYNC_TEST_DATA")
    return DATA / name


def json_lines(path):
    return [json.loads(line) for line in path.read_text().split("\n") if line]


def to_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{to_toml(k)} = {to_toml(v)}" for k, v in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def fts(query, key="id", **options):
    """As `init` writes an index: ftsync's own analysis, and `best`."""
    return {"query": query, "key": key, "match": "best"} | options


def tokenized(query, key="id", **options):
    """With one of FTS5's tokenizers, so that the public table holds the text as it is."""
    return {"query": query, "key": key, "tokenizer": "unicode61"} | options


def example(name):
    """An example's schema, and its settings with the query files read."""
    folder = EXAMPLES / name
    settings = tomllib.loads((folder / "ftsync.toml").read_text())
    for index in settings["indexes"].values():
        if "query_file" in index:
            index["query"] = (folder / index.pop("query_file")).read_text()
    del settings["databases"]
    schema = folder / "schema.sql"
    return schema.read_text() if schema.exists() else "", settings


def example_as_init_writes(name):
    """The same, with ftsync's own analysis and `best` in place of a tokenizer."""
    schema, settings = example(name)
    for index in settings["indexes"].values():
        if index.pop("tokenizer", None):
            index.update(language="en", match="best")
    return schema, settings


def copy_database(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def delete_with_companions(path):
    """Delete a database and every file whose name begins with the database's, as `rm -f PATH*` does.

    A worker that closes the database may delete the WAL files after they have been listed.
    """
    for each in path.parent.glob(f"{path.name}*"):
        each.unlink(missing_ok=True)


def steps(db, action):
    """How many instructions SQLite runs on `db` meanwhile, which no other load on the machine changes."""
    left = itertools.repeat(False, sys.maxsize)  # counts several times faster than a lambda
    db.set_progress_handler(left.__next__, 1)
    try:
        action()
    finally:
        db.set_progress_handler(None, 1)
    return sys.maxsize - operator.length_hint(left)


def get(url, **keywords):
    return urllib3.request("GET", url, retries=False, **keywords)


def scrape(url):
    families = text_string_to_metric_families(get(f"{url}/metrics").data.decode())
    samples = [sample for family in families for sample in family.samples]
    series = {(s.name, *sorted(s.labels.items())): s.value for s in samples}
    assert len(series) == len(samples)
    return series


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


@lru_cache(maxsize=2048)  # a test may check the same texts after each of many writes
def _indexed(text, language):
    return indexed_with_stems(text, language) if language else indexed_words(text)


class Project:
    # Whether `start` forks its command and workers. The tests set this, and the benchmarks leave it off.
    forks = False

    def __init__(self, folder, schema="", *, shards=1, copy=None, **settings):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.path = folder, folder / "ftsync.toml"
        names = ["app.db"] if shards == 1 else [f"app{n}.db" for n in range(shards)]
        self.sources = [folder / name for name in names]
        self.index_files = [source.with_suffix(".search.db") for source in self.sources]
        self.settings = {"name": "test", "databases": names, "capture": "wal"}
        self.configure(**settings)
        self._cleanup = ExitStack()
        for source in self.sources:
            if copy:
                shutil.copyfile(copy, source)
            with closing(sqlite3.connect(source)) as db:
                db.executescript(f"PRAGMA synchronous = OFF; {schema}")

    def configure(self, **settings):
        self.settings |= settings
        self.path.write_text("".join(f"{k} = {to_toml(v)}\n" for k, v in self.settings.items()))

    def close(self):
        self._cleanup.close()

    def keep(self, resource):
        return self._cleanup.enter_context(closing(resource))

    def cli(self, *arguments, status=0, stdin=None):
        result = CliRunner().invoke(
            main,
            ["--config", str(self.path), *map(str, arguments)],
            input=stdin,
            catch_exceptions=False,
        )
        assert result.exit_code == status, result.output
        return result

    def json(self, *arguments, status=0):
        return json.loads(self.cli(*arguments, "--json", status=status).stdout)

    def apply(self):
        self.cli("apply")
        return self

    def start(self, *arguments, command="run", env=None):
        fork = self.forks and "PYTHONPATH" not in (env or {})  # only a new Python reads that
        arguments = command, "--listen", "127.0.0.1:0", *arguments
        service = Service(self.folder, *arguments, env=env, fork=fork)
        self._cleanup.callback(service.stop)
        return service

    @cached_property
    def producer(self):
        return self.keep(Producer(self.path))

    @cached_property
    def searcher(self):
        return self.keep(Searcher(self.path))

    @cached_property
    def syncs(self):
        config = load_config(self.path)
        return [self.keep(ShardSync(config, shard)) for shard in config.project.shards]

    def sync(self):
        """Do the workers' job in this process."""
        for sync in self.syncs:
            catch_up(sync)

    def until_idle(self, service):
        """Wait until its workers have done all that there is to do, and have closed the source."""

        def is_idle():
            with closing(sqlite3.connect(self.index_files[0])) as db:
                db.execute("BEGIN")
                is_done = db.execute("SELECT oldest IS NULL FROM backlog_span").fetchone()[0]
                is_seen = SyncState.read(db).is_caught_up(FileStats.of(self.sources[0]))
            return is_done and is_seen and not holders(service.process.pid, self.sources[0])

        # A worker opens the source once as it starts, whatever the index file says.
        until(lambda: service.has_started_workers() and is_idle(), what="the workers to be idle")

    def connect(self, shard=0, **keywords):
        return self._prepared(self.producer.connect(shard, **keywords))

    def plain(self, shard=0, **keywords):
        return self._prepared(sqlite3.connect(self.sources[shard], **keywords))

    @cached_property
    def writer(self):
        return self.keep(PlainWriter(self.sources[0]))

    def _prepared(self, db):
        if not db.in_transaction:
            db.execute("PRAGMA foreign_keys = ON")
            db.execute("PRAGMA synchronous = OFF")
        return self.keep(db)

    def write(self, sql, *values, shard=0):
        with closing(self.connect(shard)) as db, db:
            db.execute(sql, values) if values else db.executescript(f"BEGIN; {sql}; COMMIT")

    def bypass(self, script, shard=0):
        """Write with no event."""
        with closing(self.plain(shard)) as db:
            db.executescript(script)

    def rows(self, sql, *values, shard=0):
        with closing(sqlite3.connect(self.sources[shard], timeout=30)) as db:
            return db.execute(sql, values).fetchall()

    def index_rows(self, sql, *values, shard=0):
        with self.open_index(shard) as db, db:
            return db.execute(sql, values).fetchall()

    def open_index(self, shard=0):
        uri = f"{self.index_files[shard].as_uri()}?mode=rw"
        return closing(sqlite3.connect(uri, uri=True, timeout=30))

    def events(self, shard=0):
        rows = self.rows("SELECT event FROM _ftsync_outbox WHERE id > 1 ORDER BY id", shard=shard)
        return [json.loads(event) for (event,) in rows]

    def count(self, name, *labels, shard=0):
        with closing(sqlite3.connect(self.index_files[shard])) as db:
            found = counters.read(db).items()
        return sum(v for (n, own), v in found if n == name and set(labels) <= set(own))

    def search(self, query, index=None, **options):
        page = self.searcher.search(index or next(iter(self.settings["indexes"])), query, **options)
        return [hit.key for hit in page.hits]

    def failures(self):
        return self.json("failed", "list")["failures"]

    def assert_exact(self):
        """Every `fts` index holds just what its query gives when run directly."""
        for shard, path in enumerate(self.sources):
            with closing(sqlite3.connect(path)) as source, self.open_index(shard) as db:
                self._assert_exact(source, db)

    def exactness_check(self):
        """Returns `assert_exact` for a loop over one shard: it keeps both files open."""
        source = self.keep(sqlite3.connect(self.sources[0]))
        return partial(self._assert_exact, source, self._cleanup.enter_context(self.open_index()))

    def _assert_exact(self, source, db):
        indexes = self.settings["indexes"]
        checked = {
            name: index for name, index in indexes.items() if index.get("kind", "fts") == "fts"
        }
        assert checked
        for name, index in checked.items():
            stored, expected = self._stored(db, name, index), self._expected(source, index)
            assert sorted(map(repr, stored)) == sorted(map(repr, expected)), name

    def _expected(self, source, index):
        key = index["key"] if isinstance(index["key"], list) else [index["key"]]
        cursor = source.execute(index["query"])
        names = [column[0].lower() for column in cursor.description]
        keys = [names.index(name.lower()) for name in key]
        return [
            (
                *(row[n] for n in keys),
                *("" if v is None else v for n, v in enumerate(row) if n not in keys),
            )
            for row in cursor
        ]

    def _stored(self, db, name, index):
        table = _quoted(index.get("table", f"{name}_fts"))
        keys = {row[0]: row[1:] for row in db.execute(f"SELECT * FROM {_quoted(name + '_keys')}")}
        rows = db.execute(f"SELECT rowid, * FROM {table}").fetchall()
        assert len(rows) == len(keys)
        if "tokenizer" not in index:
            rows = self._originals(db, name, index, rows)
        end = -1 if index.get("identifiers") else None
        return [keys[row[0]] + row[1:end] for row in rows]

    def _originals(self, db, name, index, analysed):
        """The texts that are kept beside the FTS5 rows, each of which must hold its text's words."""
        ((generation,),) = db.execute("SELECT id FROM generations WHERE live AND name = ?", (name,))
        texts = db.execute(f"SELECT * FROM _ftsync_{generation}_texts ORDER BY id")
        texts = [tuple("" if value is None else value for value in row) for row in texts]
        language = index.get("language")
        for row, original in zip(sorted(analysed, key=lambda row: row[0]), texts, strict=True):
            for words, text in zip(row, original, strict=True):
                if words != text and isinstance(text, str):
                    assert words == _indexed(text, language)
        return texts
