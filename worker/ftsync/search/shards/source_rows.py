"""Reads a query's rows from a source, either in this process or in a child process.

An application may use a different copy of SQLite from the one in Python's `sqlite3`. If both copies
open the database in one process, closing either connection drops the other's file locks. So a
searcher inside an application reads the source through a child process.
"""

import marshal
import os
import sqlite3
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ftsync.errors import SourceError
from ftsync_producers.shared.errors import StorageError
from ftsync_producers.shared.sqlite.source import connect_source

ROWS_AT_ONCE = 64


def can_start_child() -> bool:
    """Return whether `sys.executable` is Python. Under a server such as uWSGI, it is the server."""
    return Path(sys.executable or "").name.startswith(("python", "pypy"))


def in_this_process(source: Path, sql: str) -> Iterator[list[tuple[Any, ...]]]:
    try:
        with closing(connect_source(source)) as db:
            db.text_factory = lambda data: data.decode(errors="replace")
            with closing(db.execute(sql)) as cursor:
                while rows := cursor.fetchmany(ROWS_AT_ONCE):
                    yield rows
    except sqlite3.Error as error:
        raise SourceError(f"{source}: {error}.") from error


def in_child(source: Path, sql: str) -> Iterator[list[tuple[Any, ...]]]:
    """Yield batches of rows, which a child process reads.

    The child sends each batch as a list. Its last message is a string: an error, or empty on
    success.
    """
    program = (
        f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as reader; reader._serve()"
    )
    pipes = subprocess.PIPE
    try:
        with subprocess.Popen([sys.executable, "-c", program], stdin=pipes, stdout=pipes) as child:
            assert child.stdin and child.stdout
            with child.stdin:
                marshal.dump((os.fspath(source), sql), child.stdin)
            while isinstance(message := marshal.load(child.stdout), list):
                yield message
    except (OSError, EOFError) as error:
        message = f"{source}: the child process that reads this source failed ({error})."
    if message:
        raise SourceError(message)


def _serve() -> None:
    (source, sql), error, pipe = marshal.load(sys.stdin.buffer), "", sys.stdout.buffer
    try:
        for rows in in_this_process(Path(source), sql):
            marshal.dump(rows, pipe)
    except StorageError as problem:
        error = str(problem)
    marshal.dump(error, pipe)
