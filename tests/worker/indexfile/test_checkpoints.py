from ftsync.indexfile import checkpoints
from tests.helpers.harness import NOTES, fts


def test_the_index_files_wal_stays_short_under_steady_edits(make, monkeypatch):
    monkeypatch.setattr(checkpoints, "WAITING_FRAMES", 20)
    monkeypatch.setattr(checkpoints, "RESTART_FRAMES", 100)
    project = make(NOTES, indexes={"notes": fts("SELECT id, body FROM notes")}).apply()
    sync, db, lengths = project.syncs[0], project.keep(project.connect()), []
    for number in range(150):
        with db:
            db.execute("INSERT INTO notes (body) VALUES (?)", (f"note {number}",))
        sync.step()
        lengths.append(sync._checkpoints._wal_index.header().commit.frames)
        sync.finish_checkpoint()
    assert max(lengths[50:]) < 200
    project.assert_exact()
