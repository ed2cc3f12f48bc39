"""Local D1 on real workerd, and a project whose shards are there."""

import atexit
import json
import shutil
import sqlite3
import subprocess
from contextlib import closing
from functools import cache

import pytest
import urllib3

from ftsync.indexes.projection import project as texts_by_locale
from ftsync.sync.catch_up import catch_up, end_to_end
from ftsync.text.folding import fold
from ftsync_producers.shared.sqlite.sqltext import split_statements
from tests.helpers.harness import ROOT, Project
from tests.helpers.servers import free_port

TOKEN = "correct-horse-battery"
HAS_WORKERD = bool(shutil.which("node")) and (ROOT / "node_modules" / "miniflare").exists()

needs_workerd = pytest.mark.skipif(not HAS_WORKERD, reason="needs workerd: run `make node_modules`")


class WorkerError(Exception):
    pass


def _flatten(value):
    if isinstance(value, bytes):
        return {"bytes": list(value)}
    if isinstance(value, int) and abs(value) >= 2**53:
        return {"bigint": str(value)}
    if isinstance(value, dict):
        return {name: _flatten(inner) for name, inner in value.items()}
    return list(map(_flatten, value)) if isinstance(value, list | tuple) else value


def _revive(value):
    if value.keys() == {"bigint"}:
        return int(value["bigint"])
    return bytes(value["bytes"]) if value.keys() == {"bytes"} else value


def changed(table, *keys):
    """The package's statement, for `write`."""
    return {"call": "changed", "args": [table, list(keys)] if keys else [table]}


def event(body):
    """A hand-written event, for `write`."""
    text = body if isinstance(body, str) else json.dumps(body)
    return ["INSERT INTO _ftsync_outbox (event) VALUES (?)", text]


def series(count):
    """A relation whose column `i` counts from 1."""
    numbers = f"SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}"
    return f"(WITH RECURSIVE n(i) AS ({numbers}) SELECT i FROM n)"


def localized(query, key="id", **options):
    return {"kind": "localized", "query": query, "key": key} | options


@cache
def _node():
    command = ["node", ROOT / "tests" / "js" / "serve.js"]
    node = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(node.communicate)
    return node


def _tell_node(**order):
    """Sends an order to `tests/js/serve.js`, and waits until it has been carried out."""
    line = json.dumps(order) + "\n"
    print(line, end="", file=_node().stdin, flush=True)
    if line not in _node().stdout:
        _node.cache_clear()  # so that the next test gets another
        raise RuntimeError(f"Node ended before it had carried out {line}")


class LocalD1:
    def __init__(self, folder, shards=1):
        self.folder, self.names = folder, [f"DB_{n}" for n in range(shards)]
        self._port = free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self.start()

    def start(self):
        _tell_node(port=self._port, folder=str(self.folder), shards=len(self.names), token=TOKEN)

    def stop(self):
        _tell_node(port=self._port)

    close = stop

    def call(self, action, *args):
        body = json.dumps({"action": action, "args": _flatten(args)})
        with urllib3.PoolManager(retries=False, timeout=60) as pool:
            reply = json.loads(
                pool.request("POST", f"{self.url}/test", body=body).data, object_hook=_revive
            )
        if "error" in reply:
            raise WorkerError(reply["error"])
        return reply.get("value")

    def write(self, *statements, shard=0):
        """One batch, as the application would send it. A statement is SQL, or SQL and its values."""
        listed = [[s] if isinstance(s, str) else s for s in statements]
        return self.call("batch", self.names[shard], listed)

    def rows(self, sql, *values, shard=0):
        return [tuple(row) for row in self.write([sql, *values], shard=shard)[0]]

    def fail(self, **faults):
        """See `tests/js/worker.js`. With none, all is well again."""
        self.call(
            "setFaults", {"*" if name == "gateway" else name: f for name, f in faults.items()}
        )

    def requests(self):
        """Those that the gateway has had since this was last asked."""
        return self.call("takeLog")

    def search(self, index, query, **options):
        return self.call("search", self.names, index, query, options)

    def back_up(self):
        self.stop()
        shutil.copytree(self.folder, self.folder.with_name("backup"), dirs_exist_ok=True)
        self.start()

    def restore(self):
        """In place, as Time Travel does."""
        self.stop()
        shutil.rmtree(self.folder)
        shutil.copytree(self.folder.with_name("backup"), self.folder)
        self.start()


class D1Project(Project):
    def __init__(self, folder, schema="", *, shards=1, d1=None, **settings):
        super().__init__(folder, shards=0)
        del self.settings["capture"]  # D1 has only the outbox
        self.d1 = self.keep(LocalD1(folder / "state", shards))
        self.sources = [folder / "d1" / f"{name}.db" for name in self.d1.names]
        self.index_files = [source.with_suffix(".search.db") for source in self.sources]
        databases = [f"d1:{name}" for name in self.d1.names]
        self.configure(**settings, databases=databases, d1={"url": self.d1.url} | (d1 or {}))
        for shard in range(shards if schema else 0):
            self.d1.write(*split_statements(schema), shard=shard)

    def sync(self):
        for sync in self.syncs:
            with end_to_end(sync):
                catch_up(sync)

    def found(self, query, index=None, **options):
        """The keys that a search at the edge gives."""
        page = self.d1.search(index or next(iter(self.settings["indexes"])), query, **options)
        return [hit["key"] for hit in page["hits"]]

    def compares(self, shard=0):
        """How many requests the workers have spent on comparing."""
        with closing(sqlite3.connect(self.sources[shard].with_suffix(".link.db"))) as db:
            sql = "SELECT total(value) FROM counters WHERE name = 'd1_requests' AND labels = 'compare ok'"
            return db.execute(sql).fetchone()[0]

    def assert_published(self):
        """D1's projections are just what each query gives when it is run on D1 itself."""
        indexes = {
            n: i for n, i in self.settings["indexes"].items() if i.get("kind") == "localized"
        }
        assert indexes
        for shard in range(len(self.sources)):
            for name, index in indexes.items():
                stored = self.d1.rows(
                    "SELECT quote(entity_id), locale, field, content, folded FROM search_projections "
                    "WHERE entity_type = ?",
                    name,
                    shard=shard,
                )
                assert sorted(stored) == sorted(self._expected_in_d1(index, shard)), name

    def _expected_in_d1(self, index, shard):
        key, query = index["key"], index["query"]
        self.d1.write(f"CREATE VIEW IF NOT EXISTS _ftsync_test AS {query}", shard=shard)
        columns = self.d1.rows("SELECT name FROM pragma_table_info('_ftsync_test')", shard=shard)
        self.d1.write("DROP VIEW _ftsync_test", shard=shard)
        keys = [key] if isinstance(key, str) else key
        fields = [name for (name,) in columns if name not in (*keys, *index.get("unindexed", ()))]
        own = key if isinstance(key, str) else f"json_array({', '.join(key)})"
        entity_id = f"quote(iif(typeof({own}) = 'blob', {own}, {own} || ''))"
        for found, *values in self.d1.rows(
            f"SELECT {entity_id}, {', '.join(fields)} FROM ({query})", shard=shard
        ):
            for field, value in zip(fields, values, strict=True):
                for locale, text in texts_by_locale(value, field, "en").items():
                    yield found, locale, field, text, fold(text)
