"""What ftsync leaves to the application: the disk's last space, and memory."""

import os
import random
import resource
import shutil
import subprocess
import sys
import threading
from contextlib import closing, contextmanager

import pytest

from tests.helpers.harness import NOTES, Project, fts, get
from tests.helpers.servers import until

pytestmark = pytest.mark.long

MB = 1024**2
DISK = 96 * MB
RESERVE = DISK // 8
TAGGED = fts("SELECT id, body, (SELECT text FROM tag WHERE id = views) AS tag FROM notes")
LOCALIZED = {
    "kind": "localized",
    "query": "SELECT id, substr(body, 1, 200) AS body FROM notes",
    "key": "id",
}


@pytest.fixture
def small(tmp_path, capture):
    """Makes a project with 4 MB of text, on a disk of its own."""
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={DISK}", "tmpfs", tmp_path]).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    schema = (
        NOTES + "ALTER TABLE notes ADD deleted_at; CREATE TABLE tag (id INTEGER PRIMARY KEY, text)"
    )
    with closing(
        Project(tmp_path / "app", schema, indexes={"notes": TAGGED}, capture=capture)
    ) as project:
        dice = random.Random(0)
        with closing(project.plain()) as db, db:
            db.execute("INSERT INTO tag VALUES (0, 'first')")
            bodies = [(dice.randbytes(450).hex(" ", 4),) for _ in range(4000)]
            db.executemany("INSERT INTO notes (body) VALUES (?)", bodies)
        yield project
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def leave_free(project, size):
    ballast = project.folder / "ballast"
    ballast.write_bytes(b"")
    ballast.write_bytes(bytes(shutil.disk_usage(project.folder).free - size))
    return ballast


@contextmanager
def keeping_free(project, size):
    """Samples the free space throughout, and has the application write afterwards."""
    lowest, done = [DISK], threading.Event()

    def sample():
        while not done.wait(0.0005):
            lowest[0] = min(lowest[0], shutil.disk_usage(project.folder).free)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield
    finally:
        done.set()
        sampler.join()
    assert lowest[0] >= size
    project.write("INSERT INTO notes (body) VALUES ('mine ' || hex(zeroblob(50000)))")


@pytest.mark.parametrize("index", [TAGGED, LOCALIZED])
def test_a_first_backfill_stops_at_the_reserve_and_resumes(small, index):
    small.configure(indexes={"notes": index})
    ballast = leave_free(small, RESERVE + 3 * MB)
    with keeping_free(small, RESERVE * 0.9):
        assert "the disk is nearly full" in small.cli("apply", status=2).stderr
    assert small.json("search", "notes", "mine")["degraded"]
    ballast.unlink()
    assert small.apply().search("mine") == [4001]


def test_a_rebuild_is_given_up_at_the_reserve(small):
    leave_free(small.apply(), RESERVE + 3 * MB)
    with keeping_free(small, RESERVE * 0.9):
        assert "the disk is nearly full" in small.cli("rebuild", "notes", status=1).stderr
    small.sync()
    small.assert_exact()


def test_a_fan_out_waits_for_room_while_live_edits_go_on(small):
    small.apply().write("UPDATE tag SET text = ?", random.Random(1).randbytes(900).hex(" ", 4))
    ballast = leave_free(small, RESERVE + 2 * MB)
    with keeping_free(small, RESERVE * 0.9):
        service = small.start()
        until(lambda: "the disk is nearly full" in service.log)
    until(lambda: small.search("mine"))
    assert "Shard 0 is stalled." in get(f"{service.url}/healthz").json()["problems"]
    ballast.unlink()
    assert small.producer.wait(60) == 0
    small.assert_exact()


@pytest.mark.parametrize("command", ["maintain --vacuum", "migrate"])
def test_a_copy_that_would_not_fit_is_refused(small, command):
    (small.folder / "migrations").mkdir()
    (small.folder / "migrations" / "1.sql").write_text("SELECT 1")
    leave_free(small.apply(), RESERVE + 3 * MB)
    with keeping_free(small, RESERVE * 0.9):
        assert "the disk is nearly full" in small.cli(*command.split(), status=2).stderr


def test_a_purge_of_large_rows_stops_at_the_reserve(small):
    small.configure(retention={"files": {}})
    small.bypass(
        """CREATE TABLE files (data, deleted_at);
           INSERT INTO files SELECT randomblob(100000), '2001-01-01' FROM notes LIMIT 150"""
    )
    leave_free(small.apply(), RESERVE + MB)
    with keeping_free(small, RESERVE / 2):
        result = subprocess.run(
            [sys.executable, "-m", "ftsync", "maintain"], cwd=small.folder, capture_output=True
        )
    # Where deleted pages are not overwritten, the purge fits.
    assert result.returncode == 0 or b"the disk is nearly full" in result.stderr


@pytest.mark.parametrize("workers", [False, True])
def test_remove_works_on_a_full_disk(small, workers):
    small.apply()
    if workers:
        small.until_idle(small.start())
    leave_free(small, 0)
    small.cli("remove")
    assert small.rows("SELECT name FROM sqlite_master WHERE name GLOB '_ftsync*'") == []
    assert not small.index_files[0].exists()
    small.write("INSERT INTO notes (body) VALUES ('mine')")


@pytest.mark.parametrize(
    "kind", [{"tokenizer": "ascii"}, {"kind": "vector", "dimensions": 1, "embedder": "ones:embed"}]
)
def test_large_documents_are_batched_by_their_size(make, kind):
    """Together the documents take more than the whole address space, both to write and to delete."""

    def limited(*command):
        return subprocess.run(
            [sys.executable, "-m", "ftsync", *command],
            cwd=project.folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (512 * MB, 512 * MB)),
            check=True,
        )

    rows = ",".join(f"({n})" for n in range(80))
    query = "SELECT id, id || replace(hex(zeroblob(3500)), '0', printf('%1000s', '')) AS body FROM notes"
    index = {"query": query, "key": "id"} | kind
    project = make(f"{NOTES} INSERT INTO notes (id) VALUES {rows}", indexes={"notes": index})
    (project.folder / "ones.py").write_text("def embed(texts): return [[1]] * len(texts)")
    limited("apply")
    assert project.index_rows("SELECT count(*) FROM notes_keys") == [(80,)]
    project.write("DELETE FROM notes WHERE id > 0")
    limited("verify", "--repair")
    assert project.index_rows("SELECT id FROM notes_keys") == [(0,)]
    project.index_files[0].unlink()
