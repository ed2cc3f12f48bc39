"""The limits that workerd and hosted D1 set, which a stock SQLite does not have."""

import json
from contextlib import closing

import pytest

from ftsync.config import load_config
from ftsync.sources.d1.client.gateway import Gateway, Statement
from ftsync.sources.d1.jobs import POLLED_AT_ONCE
from tests.helpers.d1 import WorkerError, changed, localized, needs_workerd, series

pytestmark = [needs_workerd, pytest.mark.server, pytest.mark.long]


def union(branches):
    return " UNION ALL ".join(
        f"SELECT id || {n} AS id, name FROM people WHERE born > {n}" for n in range(branches)
    )


def where(test):
    return f"SELECT id, name FROM people WHERE {test}"


def wide(unindexed):
    names = [f"c{n}" for n in range(unindexed)]
    columns = ", ".join(f"born AS {name}" for name in names)
    return localized(f"SELECT id, name, {columns} FROM people", unindexed=names)


def edge_error(project, index):
    """From the projections, or else from the columns."""
    try:
        for covered in (1, 0):
            project.d1.write(["UPDATE _ftsync_indexes SET covered = ?", covered])
            assert project.found("bob", index)
    except WorkerError as error:
        return str(error)
    return None


def test_apply_says_which_searches_at_the_edge_will_fail(make_people):
    working = {
        "five": localized(union(5)),
        "nested": localized(f"SELECT * FROM ({union(5)}) UNION ALL {where('1')}"),
        "log": localized(where("log(born) > 0")),
        "fifty": localized(where(f"name NOT LIKE '%{'x' * 48}''' -- LIKE '{'x' * 60}'\n")),
        "wide": wide(97),
    }
    failing = {
        "six": (localized(union(6)), "too many terms in compound SELECT"),
        "log10": (localized(where("log10(born) > 0")), "not authorized to use function: log10"),
        "like": (localized(where(f"name NOT LIKE '%{'é' * 25}'")), "has one of 51"),
        "glob": (localized(where(f"NOT glob('*{'x' * 59}', name)")), "has one of 60"),
        "view": (localized("SELECT * FROM shown"), "has one of 61"),
        "deep": (localized(where(" + ".join(["born"] * 101))), "Expression tree is too large"),
        "wider": (wide(98), "too many columns"),
        "long": (localized(where(f"name != '{'x' * 99_500}'")), "statement too long"),
    }
    people = make_people(
        f"CREATE VIEW shown AS SELECT id, name FROM people WHERE name NOT LIKE '%{'x' * 60}'",
        indexes=working | {name: index for name, (index, _) in failing.items()},
    )
    foreseen = people.json("apply", "--dry-run")["notes"]
    notes = [note for note in people.json("apply")["notes"] if "at the edge" in note]
    assert set(notes) <= set(foreseen)
    assert len(notes) == len(failing)
    for name, (_, reason) in failing.items():
        (note,) = [note for note in notes if f"of {name} at the edge will fail" in note]
        assert reason in note
        assert "No shard can be searched" in edge_error(people, name)
        assert people.searcher.search(name, "bob", match="contains").total
    assert {name: edge_error(people, name) for name in working} == dict.fromkeys(working)


def test_apply_warns_of_a_computed_pattern_only_where_it_is_published(make_people):
    people = make_people(indexes={"person": localized(where("name NOT LIKE '%' || password"))})
    assert "at the edge may fail" in people.cli("apply").stdout
    people.configure(d1={"url": people.d1.url, "publish": False})
    assert "at the edge" not in people.cli("apply").stdout


def test_an_outage_is_not_blamed_on_the_query(make_people):
    people = make_people()
    people.d1.fail(DB_0={"error": "Network connection lost.", "only": "EXPLAIN"})
    assert "Network connection lost" in people.cli("apply", status=2).stderr


def test_waiting_for_one_of_six_connections_times_no_shard_out(make_d1):
    project = make_d1(shards=POLLED_AT_ONCE, indexes={"person": localized(where("1"))})
    names = project.d1.names
    project.d1.call("batchEach", names, [["SELECT 1"]])
    # Seven rounds of these delays take longer than any one batch may.
    project.d1.fail(**{name: {"delayMs": 700} for name in names} | {"DB_3": {"delayMs": 60_000}})
    with closing(Gateway(load_config(project.path))) as gateway:
        answers = gateway.run_each({name: [Statement("SELECT ?", [name])] for name in names}, 3)
    assert "timed out" in answers.pop("DB_3").error
    assert {name: answer.rows for name, answer in answers.items()} == {
        name: [[[name]]] for name in names if name != "DB_3"
    }


def assert_importable(project, make_d1, table):
    copy = make_d1()
    copy.d1.write(*project.d1.call("export", "DB_0"))
    count = f"SELECT count(*) FROM {table}"
    assert copy.d1.rows(count) == project.d1.rows(count)


def test_an_export_with_long_texts_can_be_imported(make_people, make_d1):
    texts = {
        "plain": "Word " * 13_000,
        "quoted": "It's\n" * 13_000,
        "wide": "Ёж土" * 14_000,
        "hidden": "Word " * 13_000,
    }
    query = "SELECT id, name FROM people"
    people = make_people(
        indexes={"any": localized(query), "missing": localized(query, fallback="missing")}
    )
    for key, text in texts.items():
        name = f"First {text} Água"
        name = json.dumps({"en": name, "pt": "curto"}) if key == "hidden" else name
        people.d1.write(["INSERT INTO people (id, name) VALUES (?, ?)", key, name])
    assert_importable(people.apply(), make_d1, "search_projections")
    page = people.d1.search("any", "agua", fields=["name"])
    assert {hit["key"]: hit["text"] for hit in page["hits"]} == {
        key: f"First {text} Água" for key, text in texts.items()
    }
    assert people.d1.search("any", "first")["total"] == len(texts)
    assert people.d1.search("missing", "agua", locale="pt")["total"] == len(texts) - 1
    assert people.json("verify")["drift"] == 0
    people.d1.write("UPDATE people SET name = 'Short'", changed("people"))
    people.sync()
    people.assert_published()


def test_an_export_with_many_keys_in_the_outbox_can_be_imported(people, make_d1):
    keys = [{"id": f"{'土' * 50}{n}"} for n in range(4000)]
    people.d1.write("DELETE FROM _ftsync_outbox", changed("people", *keys))
    assert_importable(people, make_d1, "_ftsync_outbox")
    events = people.d1.rows("SELECT event FROM _ftsync_outbox ORDER BY id")
    assert [key for (event,) in events for key in json.loads(event)["keys"]] == keys


@pytest.fixture
def unpublished(make_people):
    name = "json_object('en', 'Water ' || i, 'pt', 'Água ' || i)"
    people = make_people(f"INSERT INTO people SELECT i, {name}, i, '' FROM {series(1000)}").apply()
    people.d1.write("UPDATE _ftsync_indexes SET covered = 0")
    return people


def test_the_fallback_neither_normalizes_ascii_nor_parses_a_tag_for_each_row(unpublished):
    found = unpublished.d1.call("profiledSearch", ["DB_0"], "person", "water")
    assert (found["page"]["total"], found["page"]["degraded"]) == (1000, True)
    assert (found["calls"]["normalize"], found["calls"]["exec"] < 50) == (0, True)


def test_the_caller_can_bound_the_rows_that_the_fallback_reads(unpublished):
    page = unpublished.d1.search("person", "water", fallbackRows=30, limit=2, offset=28)
    assert [hit["key"] for hit in page["hits"]] == ["29", "30"]
    assert (page["total"], page["partial"]) == (30, True)
    assert "the first 30 of its own rows" in page["problems"][0]["message"]
    assert not unpublished.d1.search("person", "water", fallbackRows=1002)["partial"]
