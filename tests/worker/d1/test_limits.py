"""The limits that workerd and hosted D1 set, which a stock SQLite does not have."""

from contextlib import closing

import pytest

from ftsync.config import load_config
from ftsync.d1.gateway import Gateway, Statement
from ftsync.queue.d1_jobs import POLLED_AT_ONCE
from tests.helpers.d1 import WorkerError, localized, needs_workerd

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
