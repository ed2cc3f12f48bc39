"""One gigabyte of code, made by repeating the standard library's rows."""

import itertools
import os
import signal
import time
from functools import partial

from benchmarks.code import code_project, copy_library, p95_row, sample_names
from benchmarks.report import Row, medians, show, timed
from benchmarks.workload import start_workers, tuned
from ftsync_producers import Producer
from ftsync_producers.codeindex import ingest
from tests.helpers.harness import ROOT
from tests.helpers.servers import Service, freeze, until

COMMITS_PER_SECOND = 100
COPIED = {
    "files": "'x' || i || id, i || path, content_hash, language, size, modified_at, NULL",
    "symbols": "'x' || i || id, 'x' || i || file_id, name, qualified_name, type, signature, "
    "documentation, start_line, end_line, source_hash, NULL, created_at",
    "chunks": "'x' || i || id, 'x' || i || symbol_id, content, NULL",
}


def fill(made):
    """Fill the source, and return names to search for."""
    copy_library(made.folder / "tree")
    ingest.ingest(made.path, made.folder / "tree")
    names, db = sample_names(made), made.plain()
    (size,) = db.execute("SELECT sum(size) FROM files").fetchone()
    numbers = (
        f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {10**9 // size})"
    )
    with db:
        for table, row in COPIED.items():
            db.execute(f"{numbers} INSERT INTO {table} SELECT {row} FROM n, {table}")
    return names


def run():
    with code_project("chunks") as made:
        names = fill(made)
        built = f"; built in {show(timed(made.apply))}"
        os.sync()
        best, words = (partial(made.searcher.search, "code", match=m) for m in ("best", "words"))
        for name in names:
            best(name)
        yield p95_row("Code: search over 1 GB by `best`", best, names, 100, built)
        yield p95_row("The same, once the name is finished", lambda n: best(f"{n} "), names, 100)
        yield p95_row("The same by `words`", words, names, None)

        def searches():
            return timed(lambda: [best(f"{name} ") for name in names])

        workers = start_workers(made)
        writer = Service(made.folder, module=__name__, env={"PYTHONPATH": str(ROOT)})
        until(lambda: made.count("events"))
        yield _beside(f"{COMMITS_PER_SECOND} commits/s", writer, searches, 95)
        workers.stop()
        rebuild = Service(made.folder, "rebuild", "code")
        until(lambda: made.index_rows("SELECT 1 FROM scans WHERE done"), 120)
        yield _beside("a rebuild", rebuild, searches, 90)


def _beside(load, service, searches, at_least):
    """Time searches with the load alternately stopped and running, so that noise affects both alike."""

    def idle():
        freeze(service.process.pid)
        try:
            return searches()
        finally:
            service.process.send_signal(signal.SIGCONT)

    times = medians({"idle": idle, "busy": searches}, 7)
    assert service.process.poll() is None, service.log
    service.stop()
    detail = f"200 searches in {show(times['busy'])}, against {show(times['idle'])}"
    share = times["idle"] / times["busy"] * 100
    return Row(f"Code: search speed during {load}", detail, share, "% of idle", at_least)


def _write_steadily():
    db = tuned(Producer().connect())
    for number in itertools.count(1):
        with db:
            sql = "UPDATE chunks SET content = content || ' edited' WHERE rowid = ?"
            db.execute(sql, (number * 7919 % 10**6,))
        time.sleep(1 / COMMITS_PER_SECOND)


if __name__ == "__main__":
    _write_steadily()
