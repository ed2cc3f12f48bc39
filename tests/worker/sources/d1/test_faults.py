"""A gateway that fails in each way, and a database that is restored."""

import pytest
import urllib3

from ftsync.sources.d1 import waiting
from ftsync.sources.d1.replica import pull
from ftsync.sources.d1.session import open_session
from tests.helpers.d1 import TOKEN, changed, needs_workerd, series
from tests.helpers.d1_people import RENAME

pytestmark = [needs_workerd, pytest.mark.server, pytest.mark.long]

EDIT = RENAME, changed("people", {"id": "a"})
LOST = "Network connection lost."


def test_the_gateway_refuses_all_but_its_token(people):
    def post(token, body=None, method="POST"):
        batches = [{"database": "FTSYNC_TOKEN", "statements": []}, None]
        response = urllib3.request(
            method,
            people.d1.url,
            json=body or {"timeout_ms": 1000, "batches": batches},
            headers={"Authorization": f"Bearer {token}"} if token is not None else {},
        )
        assert TOKEN not in response.data.decode()
        return response.status

    assert [post(token) for token in (TOKEN, TOKEN + "x", TOKEN[:-1], "", None)] == [
        200,
        *[401] * 4,
    ]
    assert (post(TOKEN, method="PUT"), post(TOKEN, {"batches": 1})) == (405, 400)
    for unset in (None, "", " "):
        people.d1.fail(gateway={"env": {"FTSYNC_TOKEN": unset}})
        assert {post(token) for token in (TOKEN, "", "null", "undefined", None)} == {503}


@pytest.mark.parametrize(
    ("token", "fault", "reason"),
    [
        ("", {}, "FTSYNC_D1_TOKEN is not set"),
        (f"{TOKEN}\nmore", {}, "must be printable ASCII"),
        (f"{TOKEN}!", {}, "the token is wrong. Check FTSYNC_D1_TOKEN"),
        (TOKEN, {"env": {"FTSYNC_TOKEN": ""}}, "wrangler secret put FTSYNC_TOKEN"),
        (TOKEN, {"env": {"DB_0": None}}, "no D1 binding named DB_0"),
        (TOKEN, {"status": 200}, "does not answer as ftsync's gateway does"),
        (TOKEN, {"status": 302, "headers": {"Location": "/test"}}, "answered HTTP 302"),
    ],
    ids=range(7),
)
def test_a_command_names_the_cause_and_never_the_token(
    make_people, monkeypatch, token, fault, reason
):
    people = make_people()
    monkeypatch.setenv("FTSYNC_D1_TOKEN", token)
    people.d1.fail(gateway=fault)
    output = people.cli("apply", status=2).output
    assert reason in output
    assert TOKEN not in output


@pytest.mark.parametrize("landed", [True, False])
def test_a_batch_whose_answer_is_lost_is_settled_by_the_token(people, landed):
    fault = {"loseReply": True} if landed else {"hold": True, "error": LOST}
    people.d1.fail(DB_0=fault | {"only": "INSERT INTO search_projections", "times": 2})
    before = people.compares()
    people.d1.write(*EDIT)
    people.sync()
    people.d1.write(
        "UPDATE people SET name = 'Newer' WHERE id = 'a'", changed("people", {"id": "a"})
    )
    people.sync()
    assert people.d1.call("replay") == ["rejected"] * 2
    people.assert_published()
    assert people.compares() == before


def test_a_batch_that_lands_after_it_was_given_up_is_overwritten(people, monkeypatch):
    monkeypatch.setattr(waiting, "ATTEMPTS", 2)
    people.d1.fail(DB_0={"hold": True, "error": LOST, "only": "INSERT INTO search_projections"})
    people.d1.write(*EDIT)
    with pytest.raises(Exception, match="Network connection lost"):
        people.sync()
    people.d1.fail()
    assert sorted(people.d1.call("replay")) == ["fulfilled", "rejected"]
    before = people.compares()
    people.d1.write(
        """UPDATE people SET name = '{"en": "Ann", "pt": "Ana"}' WHERE id = 'a'""", EDIT[1]
    )
    people.sync()
    people.assert_published()
    assert people.compares() == before


def test_requests_shrink_until_they_fit(make_people):
    people = make_people(
        f"INSERT INTO people (id, name) SELECT i, hex(randomblob(100)) FROM {series(300)}"
    )
    people.d1.fail(DB_0={"maxBytes": 20_000})
    people.apply().assert_published()


@pytest.mark.parametrize(
    "was_published", [True, False], ids=["before the edit", "before its publishing"]
)
def test_a_restore_heals(people, was_published):
    if not was_published:
        people.d1.write(*EDIT)
    people.d1.back_up()
    if was_published:
        people.d1.write(*EDIT)
    people.sync()
    people.d1.restore()
    if was_published:  # the outbox reaches the same number again, with another event
        people.d1.write("DELETE FROM people WHERE id = 'b'", changed("people", {"id": "b"}))
    people.sync()
    people.assert_published()
    assert people.search("zed") == people.found("zed") == ([] if was_published else ["a"])
    assert people.d1.search("person", "a")["degraded"] is False


def test_a_restore_to_before_apply_heals(make_people):
    people = make_people()
    people.d1.back_up()
    people.apply()
    people.d1.write(*EDIT)
    people.sync()
    people.d1.restore()
    people.sync()
    people.assert_published()
    assert people.search("zed") == []


def test_a_restore_to_between_an_event_and_a_later_fetch_is_noticed(make_people, monkeypatch):
    people = make_people(d1={"publish": False}).apply()
    people.d1.write(*EDIT)
    people.d1.back_up()
    people.d1.write("UPDATE people SET name = 'Undone' WHERE id = 'a'", EDIT[1])
    with (
        monkeypatch.context() as patch
    ):  # the row is fetched, and the second event is never taken in
        patch.setattr(pull, "_EVENTS", pull._EVENTS.replace("id > ?", "id > ? AND id < 3"))
        with open_session(people.syncs[0].config, people.syncs[0].shard) as session:
            session.request_pull()
            session.step("pull")
            session.step("pull")
    assert people.rows("SELECT name FROM people WHERE id = 'a'") == [("Undone",)]
    people.d1.restore()
    people.sync()
    assert people.search("zed") == ["a"]
