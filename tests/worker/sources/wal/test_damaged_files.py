"""Damaged copies of real files: the parsers refuse them or read them, and never crash or loop."""

import random
import sqlite3
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest

from ftsync.indexfile import formats
from ftsync.plan.schema import Schema
from ftsync.sources.wal import btree
from ftsync.sources.wal.btree import UnreadableError
from ftsync.sources.wal.diff import Comparison, TooLargeError
from ftsync.sources.wal.frames import FrameIndex, WalFile, WrittenPages
from ftsync.sources.wal.pages import Pages
from ftsync.sources.wal.shadow import shadows_for
from ftsync.sources.wal.watched_table import WatchedTable
from ftsync_producers.shared.sqlite.wal_index import CommitPosition, WalIndex, parse_header
from tests.helpers.harness import fts, wal_capture

PAGE = 512
TABLE = """
    PRAGMA page_size = {page}; CREATE TABLE t (id INTEGER PRIMARY KEY, link, body) {options};
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 90)
    INSERT INTO t SELECT i * i * i, iif(i % 2, i / 3.0, x'00'),
                         printf('%.*c', i * i % 23 * (i % 5) * 12, 'x') FROM n;
"""


def damaged(data, dice):
    data = bytearray(data)
    for _ in range(dice.choice([1, 1, 2, 8])):
        start = dice.randrange(len(data) // PAGE) * PAGE
        # Mostly in the headers and pointers at a page's start.
        at = start + dice.choice([dice.randrange(24), dice.randrange(PAGE)])
        data[at] = dice.choice([0, 1, 2, 5, 10, 13, 0x7F, 0x80, 0xFF, dice.randrange(256)])
    if dice.random() < 0.1:
        one, other = (dice.randrange(len(data) // PAGE) * PAGE for _ in range(2))
        data[one : one + PAGE] = data[other : other + PAGE]
    return bytes(data[: dice.randrange(len(data))] if dice.random() < 0.05 else data)


def pages_of(data):
    return Pages(
        SimpleNamespace(read=lambda size, offset: data[offset : offset + size]), PAGE, None, {}
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "WITHOUT ROWID"])
def test_damaged_pages(tmp_path, options):
    dice, refused = random.Random(options), 0
    with (
        closing(sqlite3.connect(tmp_path / "a.db")) as source,
        closing(sqlite3.connect(":memory:")) as db,
    ):
        source.executescript(TABLE.format(page=PAGE, options=options))
        sound, subject = (
            source.serialize(),
            WatchedTable.of(Schema(source), "t", ["body"], ["link"]),
        )
        formats.upgrade(db, 2)

        def build(data):
            shadow = shadows_for(db, [b""])[b""]
            shadow.start_again(subject.root)
            while Comparison(shadow, subject, source, pages_of(data)).read_more(64):
                pass
            return shadow

        for _ in range(250):
            data = damaged(sound, dice)
            with suppress(UnreadableError):
                build(data)
            shadow = build(sound)
            try:
                Comparison(shadow, subject, source, pages_of(data)).changed_join_values(None)
            except (UnreadableError, TooLargeError):
                refused += 1
    assert 25 < refused < 225


def test_a_damaged_wal_never_passes_for_a_whole_one(tmp_path):
    dice, path, copy, refused = random.Random(0), tmp_path / "a.db", tmp_path / "copy.db", 0
    with closing(sqlite3.connect(path)) as db:
        db.executescript(
            f"PRAGMA page_size = {PAGE}; PRAGMA journal_mode = WAL; CREATE TABLE first (a)"
        )
        index = WalIndex(path, db)
        start = index.header().commit
        db.executescript(TABLE.format(page=PAGE, options=""))
        end, sound, header = (
            index.header().commit,
            (tmp_path / "a.db-wal").read_bytes(),
            index.raw(),
        )
    for _ in range(300):
        data = bytearray(sound[: dice.choice([len(sound), dice.randrange(len(sound))])])
        # A frame's salt, which is what tells it from one that is left over.
        frame = dice.randrange(start.frames, end.frames)
        if (at := 32 + frame * (24 + PAGE) + dice.choice([8, 15, 100])) < len(data):
            data[at] ^= 1
        (tmp_path / "copy.db-wal").write_bytes(data)
        with closing(WalFile(copy, PAGE)) as wal:
            is_whole = len(data) >= len(sound) - PAGE and (at - 32) % (24 + PAGE) > 24
            assert WrittenPages(wal, index, start, connected=False).advance(end) == is_whole
            assert (FrameIndex(wal).up_to(end) is not None) == is_whole
            refused += not is_whole
            (tmp_path / "copy.db-wal").write_bytes(damaged(sound, dice))
            WrittenPages(
                wal, index, CommitPosition(1, dice.randrange(2**32)), connected=True
            ).advance(end)
            FrameIndex(wal).up_to(end._replace(frames=dice.randrange(2**32)))
    assert 50 < refused < 290
    for at in range(96):
        assert (
            parse_header(header[:at] + bytes([header[at] ^ 1]) + header[at + 1 :], bytes(36))
            is None
        )


@wal_capture
@pytest.mark.parametrize("damage", ["rows = x'c1'", "children = x'c1'", "parent = 99999"])
def test_a_damaged_shadow_is_built_again(make, damage):
    project = make(
        TABLE.format(page=PAGE, options=""), indexes={"t": fts("SELECT id, body FROM t")}
    )
    project.apply().index_rows(f"UPDATE shadow_pages SET {damage}")
    project.writer.run("DELETE FROM t WHERE id % 2")
    project.sync()
    project.assert_exact()
    assert project.count("reconciles", "unreadable_page") == 1


@wal_capture
def test_a_page_that_cannot_be_understood_is_a_reconcile_at_each_commit(make, monkeypatch):
    def refuse(*_):
        raise UnreadableError("a page has the type 99")

    project = make(
        TABLE.format(page=PAGE, options=""), indexes={"t": fts("SELECT id, body FROM t")}
    )
    project.apply()
    with monkeypatch.context() as patch:
        patch.setattr(btree, "parse", refuse)
        for number in (1, 8, 27):
            project.writer.run(f"UPDATE t SET body = 'edited' WHERE id = {number}")
            project.sync()
            project.assert_exact()
        project.sync()
    assert project.count("reconciles", "unreadable_page") == 3
    monkeypatch.setattr("ftsync.sources.wal.feed.RETRY_MS", 0)
    for number in (64, 125):
        project.writer.run(f"UPDATE t SET body = 'edited' WHERE id = {number}")
        project.sync()
        project.assert_exact()
    assert project.count("reconciles") == 4
