import os
import struct

import numpy as np
import pytest

import ftsync
from ftsync import SearchError
from ftsync.kinds.vector import store
from ftsync.sync.embedding import embed_next
from tests.helpers import embedders
from tests.helpers.harness import NOTES, ROOT, fts
from tests.helpers.servers import until

WITH_HELPERS = {"PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))}

QUERY = "SELECT id, body, views FROM notes"
VECTORS = {
    "kind": "vector",
    "query": QUERY,
    "key": "id",
    "unindexed": ["views"],
    "dimensions": 8,
    "embedder": "tests.helpers.embedders:embed",
}


@pytest.fixture
def make_notes(make, monkeypatch):
    monkeypatch.setattr(embedders, "calls", [])
    return lambda **extra: make(
        NOTES, indexes={"vectors": VECTORS, "words": fts(QUERY, unindexed=["views"])}, **extra
    ).apply()


def put(project, texts, shard=0):
    with project.connect(shard) as db:
        db.executemany("REPLACE INTO notes VALUES (?1, ?2, ?1 % 2)", texts.items())
    project.sync()


def test_vectors_are_little_endian_float32_and_made_only_for_changed_text(make_notes):
    project = make_notes()
    put(project, {1: "one", 2: "two", 3: ""})
    project.write("UPDATE notes SET views = 9; UPDATE notes SET body = 'deux' WHERE id = 2")
    project.sync()
    assert embedders.calls == [["one", "two"], ["deux"]]
    assert project.index_rows("SELECT * FROM vectors_embeddings ORDER BY 1") == [
        (key, struct.pack("<8f", *embedders.vector(text)))
        for key, text in [(1, "one"), (2, "deux")]
    ]


def test_a_vector_is_never_stored_for_text_that_changed_meanwhile(make_notes, monkeypatch):
    project = make_notes()

    def edit_meanwhile():
        monkeypatch.setattr(embedders, "meanwhile", None)
        project.index_rows("UPDATE meta SET updated_at = updated_at")  # so no lock is held
        project.bypass("UPDATE notes SET body = 'teal'")

    monkeypatch.setattr(embedders, "meanwhile", edit_meanwhile)
    put(project, {1: "amber"})
    assert project.index_rows("SELECT embedding FROM vectors_embeddings") == [
        (struct.pack("<8f", *embedders.vector("teal")),)
    ]


def test_a_bad_vector_fails_its_entity_alone(make_notes):
    project = make_notes()
    put(project, {1: "short", 2: "nan", 3: "crash", 4: "fine"})
    assert {f["key"]: f["error"] for f in project.failures()} == {
        1: "the embedder returned 2 dimensions, not 8",
        2: "the embedder returned NaN or infinity",
        3: "the embedder failed: RuntimeError('crash')",
    }
    assert (project.search("fine"), project.search("crash", "words")) == ([4], [3])
    project.cli("verify")
    project.cli("failed", "retry", status=1)
    put(project, {1: "a", 2: "b", 3: ""})
    assert project.failures() == []


@pytest.mark.parametrize("changes_kept", [3, 1000])
def test_top_k_is_exact_across_shards_and_follows_changes(make_notes, monkeypatch, changes_kept):
    monkeypatch.setattr(store, "CHANGES_KEPT", changes_kept)
    project, texts = make_notes(shards=3), {}
    for round_ in range(3):
        for shard in range(3):
            changed = {
                key: f"text {key} {round_}" for key in range(shard + 9 * round_, 40 + 9 * round_, 3)
            }
            put(project, changed, shard)
            texts |= changed
        project.write("DELETE FROM notes WHERE id = ?", 3 * round_)
        del texts[3 * round_]
        project.sync()
        query = np.array(embedders.vector("query"))
        cosines = {
            k: (v := np.array(embedders.vector(t)))
            @ query
            / np.linalg.norm(v)
            / np.linalg.norm(query)
            for k, t in texts.items()
        }
        expected = sorted(cosines, key=cosines.get, reverse=True)
        page = project.searcher.search("vectors", "query", limit=5, offset=2)
        assert (page.total, [hit.key for hit in page.hits]) == (len(texts), expected[2:7])
        assert [hit.score for hit in page.hits] == pytest.approx(
            [cosines[key] for key in expected[2:7]], abs=1e-6
        )
        assert (
            project.search("query", limit=4, filters={"views": 1})
            == [key for key in expected if key % 2][:4]
        )


def test_hybrid_is_reciprocal_rank_fusion(make_notes):
    project = make_notes()
    put(project, {n: "tea " * (n % 3) + f"number {n}" for n in range(12)})
    rankings = project.search("tea", "words"), project.search("tea", "vectors")
    expected = {
        key: sum(1 / (61 + r.index(key)) for r in rankings if key in r) for key in range(12)
    }
    hits = project.json("search", "words", "tea", "--hybrid", "vectors")["hits"]
    assert {hit["key"]: hit["score"] for hit in hits} == pytest.approx(expected)
    assert [hit["score"] for hit in hits] == pytest.approx(sorted(expected.values(), reverse=True))
    with pytest.raises(SearchError, match="one text index and one vector index"):
        project.search("tea", "words", hybrid="words")


@pytest.mark.server
def test_a_stuck_embedder_holds_back_no_other_index(make_notes):
    project = make_notes()
    project.start("--workers", 1, env=WITH_HELPERS)
    project.write("INSERT INTO notes (id, body) VALUES (1, 'stuck')")
    until((project.folder / "embedding").exists)
    project.write("INSERT INTO notes (id, body) VALUES (2, 'quick')")
    until(lambda: project.search("quick", "words") == [2])
    with pytest.raises(TimeoutError):
        project.producer.wait(0)
    (project.folder / "embedding").unlink()
    assert (project.producer.wait(30), len(project.search("any"))) == (0, 2)


@pytest.mark.server
def test_a_text_that_kills_the_embedders_process_fails_alone(make_notes):
    project = make_notes()
    project.write("INSERT INTO notes (id, body) VALUES (1, 'a'), (2, 'fatal'), (3, 'c')")
    project.start("--workers", 1, env=WITH_HELPERS)
    assert project.producer.wait(60) == 1
    assert [(f["key"], "died" in f["error"]) for f in project.failures()] == [(2, True)]
    assert sorted(project.search("any")) == [1, 3]


def test_a_rebuild_during_an_embedder_outage_leaves_the_old_vectors(make_notes, monkeypatch):
    project = make_notes()
    put(project, {1: "one", 2: "two"})
    monkeypatch.setattr(embedders, "meanwhile", lambda: 1 / 0)
    assert "ZeroDivisionError" in project.cli("rebuild", "vectors", status=1).stderr
    monkeypatch.setattr(embedders, "meanwhile", None)
    assert (project.search("one"), project.failures()) == ([1, 2], [])


def test_texts_wait_out_an_embedder_outage_with_few_calls_and_degraded_searches(
    make_notes, monkeypatch
):
    project = make_notes()
    put(project, {1: "one"})
    sync, status = project.syncs[0], lambda: project.json("status")["shards"][0]
    monkeypatch.setattr(embedders, "meanwhile", lambda: 1 / 0)
    with project.connect() as db:
        db.executemany("INSERT INTO notes (id, body) VALUES (?1, 'text' || ?1)", zip(range(2, 66)))
    embedders.calls.clear()
    pauses = []
    for _ in range(9):
        assert (sync.step().embed, embed_next(sync)) == (True, True)
        ((pause,),) = project.index_rows(
            "SELECT json_extract(value, '$.retry_at') - updated_at FROM meta WHERE key GLOB 'outage*'"
        )
        pauses.append(round(pause / 1000, 1))
        assert pause < 5000 or not (sync.due().embed or embed_next(sync))
        project.index_rows(
            "UPDATE meta SET value = json_set(value, '$.retry_at', 0) WHERE key GLOB 'outage*'"
        )
    assert (pauses, len(embedders.calls)) == ([0.5, 1, 2, 4, 8, 16, 30, 30, 30], 18)
    assert len({texts[0] for texts in embedders.calls[1::2]}) == 9  # so no cache can answer a probe
    assert (project.failures(), status()["pending_entities"]) == ([], 64)

    monkeypatch.setattr(embedders, "meanwhile", None)
    (problem,) = project.searcher.search("vectors", "one").problems
    assert (problem["cause"], "ZeroDivisionError" in problem["message"]) == ("embedder", True)
    embed_next(sync)
    page = project.searcher.search("vectors", "one", limit=100)
    assert (len(page.hits), page.degraded) == (65, False)


def test_a_command_gives_up_on_an_embedder_that_is_down_and_says_so(make, monkeypatch):
    monkeypatch.setattr("ftsync.indexfile.outages.FIRST_PAUSE_MS", 1)
    monkeypatch.setattr(embedders, "meanwhile", lambda: 1 / 0)
    rows = "INSERT INTO notes (id, body) VALUES (1, 'one'), (2, 'two')"
    project = make(NOTES + rows, indexes={"vectors": VECTORS})
    assert "vectors is unfinished" in project.cli("apply", status=1).stderr
    assert ftsync.catch_up(project.path) == 2
    monkeypatch.setattr(embedders, "meanwhile", None)
    assert project.apply().search("one") == [1, 2]


def test_the_source_is_closed_while_the_embedder_runs(make_notes, monkeypatch):
    project, held = make_notes(), []
    monkeypatch.setattr(
        embedders, "meanwhile", lambda: held.append(project.syncs[0].source.is_held)
    )
    for text in ("one", "two"):
        put(project, {1: text})
    assert held == [False, False]
