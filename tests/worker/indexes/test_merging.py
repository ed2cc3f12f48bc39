"""Each turn merges a little, in place of FTS5's bursts."""

import random

import pytest

from tests.helpers.harness import NOTES, fts

SEGMENTS = "SELECT count(DISTINCT segid) FROM notes_fts_idx"


def test_segments_stay_few_with_no_burst_of_fts5s_own(make):
    project = make(NOTES, indexes={"notes": fts("SELECT id, body FROM notes")}).apply()
    project.index_rows("INSERT INTO notes_fts (notes_fts, rank) VALUES ('automerge', 8)")
    db, counts = project.connect(), []
    for number in range(40):
        with db:
            db.execute("INSERT INTO notes (body) VALUES (?)", [f"word{number}"])
        project.sync()
        counts += project.index_rows(SEGMENTS)[0]
    assert project.index_rows("SELECT v FROM notes_fts_config WHERE k = 'automerge'") == [(0,)]
    assert max(counts) < 15  # at 16 on one level, FTS5 would merge them all at once
    project.assert_exact()


@pytest.mark.slow
def test_merging_keeps_pace_with_turns_of_many_edits(make):
    project = make(NOTES, indexes={"notes": fts("SELECT id, body FROM notes")}).apply()
    # FTS5 would hide a backlog by merging it all at once.
    project.index_rows("INSERT INTO notes_fts (notes_fts, rank) VALUES ('crisismerge', 1000)")
    db, dice, counts = project.connect(), random.Random(0), []
    for _ in range(120):
        bodies = [[" ".join(f"w{dice.randrange(5000)}" for _ in range(500))] for _ in range(20)]
        with db:
            db.executemany("INSERT INTO notes (body) VALUES (?)", bodies)
        project.sync()
        counts += project.index_rows(SEGMENTS)[0]
    assert max(counts) < 24
