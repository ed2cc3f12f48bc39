"""SQLite's text may hold a NUL, which C code can take for the end of it."""

import pytest

from tests.helpers.harness import NOTES, wal_capture

pytestmark = wal_capture

INDEX = {"query": "SELECT id, body FROM notes", "key": "id", "match": "words"}
KINDS = {
    "trigram": {"tokenizer": "trigram"},
    "porter": {"tokenizer": "porter unicode61"},
    "identifiers": {"tokenizer": "unicode61 tokenchars '_.'", "identifiers": True},
    "own analysis": {},
    "localized": {"kind": "localized"},
}


@pytest.mark.parametrize(
    "body", ["leek\0and onion ox", b"leek\0and onion ox"], ids=["text", "blob"]
)
@pytest.mark.parametrize("kind", KINDS)
def test_text_after_a_nul_is_found_and_marked(make, kind, body):
    project = make(NOTES, indexes={"notes": INDEX | KINDS[kind]})
    with project.plain() as db:
        db.execute("INSERT INTO notes (body) VALUES (?)", [body])
    project.apply()
    for match in ("words", "best", "contains", "raw"):
        for word in ("leek", "onion", *(["ox"] if match != "raw" else [])):
            hits = project.searcher.search("notes", word, match=match).hits
            assert [f"<mark>{word}</mark>" in hit.snippet for hit in hits] == [True], (match, word)
            assert "and" in hits[0].snippet, (match, word)
    assert project.searcher.search("notes", "onoin ", match="best").corrected == "onion "
    project.cli("verify")
