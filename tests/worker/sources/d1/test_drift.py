"""What counts as drift between D1 and the replica, and between the index and D1."""

from contextlib import closing

import pytest

from ftsync.indexfile import counters
from ftsync.indexfile.files import open_index
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.session import open_session
from tests.helpers.d1 import changed, localized, needs_workerd
from tests.helpers.d1_people import PERSON, RENAME

pytestmark = [needs_workerd, pytest.mark.server, pytest.mark.long]

PETS = """
    CREATE TABLE pets (id INTEGER PRIMARY KEY, name TEXT, owner TEXT REFERENCES people ON DELETE CASCADE);
    INSERT INTO pets VALUES (1, 'Rex', 'a'), (2, 'Tom', 'b');
"""
TAMPER = "UPDATE search_projections SET content = 'Edited' WHERE entity_id = '2'"


@pytest.fixture
def owners(make_people):
    indexes = {"person": PERSON, "pet": localized("SELECT id, name FROM pets")}
    return make_people(PETS, indexes=indexes, schedule={"reconcile_seconds": 3600}).apply()


def counted(project):
    with closing(open_index(project.syncs[0].shard)) as db:
        return {key[1][0]: n for key, n in counters.read(db).items() if key[0] == "drift"}


def make_the_schedule_due(project):
    with closing(state_file.connect(project.syncs[0].shard)) as db:
        state_file.update(db, scheduled_at=0)


def test_verify_counts_both_hops(owners):
    owners.d1.write("UPDATE people SET born = 1", TAMPER)
    owners.cli("verify", "--repair")
    assert counted(owners) == {"person": 2, "pet": 1}


def test_the_schedule_counts_both_hops_once(owners):
    owners.d1.write("UPDATE people SET name = 'Unreported'", TAMPER)
    for _ in range(2):
        make_the_schedule_due(owners)
        owners.sync()
        owners.assert_published()
        assert counted(owners) == {"person": 2, "pet": 1}


@pytest.mark.parametrize(
    ("writes", "drift"),
    [
        ([RENAME, changed("people", {"id": "a"})], {}),
        (["UPDATE pets SET name = 'Max' WHERE id = 1", changed("pets", {"id": "1"})], {}),
        (["DELETE FROM people WHERE id = 'a'", changed("people", {"id": "a"})], {}),
        (["UPDATE people SET born = 1", changed("people")], {}),
        (["UPDATE people SET born = 1", changed("people", {"id": "a"})], {"person": 1}),
    ],
    ids=["a row", "a key as text", "a cascade", "a table", "one row of two"],
)
def test_a_change_whose_event_is_still_in_d1_is_not_drift(owners, writes, drift):
    make_the_schedule_due(owners)
    with open_session(owners.syncs[0].config, owners.syncs[0].shard) as session:
        session.step("pull")
        owners.d1.write(*writes)
        assert "compare" in session.due().now
        while "compare" in session.due().now:
            session.step("compare")
    owners.sync()
    owners.assert_published()
    assert counted(owners) == drift


def test_a_migration_and_a_rebuild_are_not_drift(owners):
    owners.d1.write("ALTER TABLE people ADD died", RENAME, TAMPER)
    owners.sync()
    owners.cli("rebuild", "person")
    owners.assert_published()
    assert counted(owners) == {}
