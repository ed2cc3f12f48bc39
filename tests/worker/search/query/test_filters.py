"""Filters, orders, facets and listing."""

import json
import operator
import random
import uuid
from collections import Counter
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from functools import cmp_to_key

import pytest

from ftsync import SearchError
from tests.helpers.harness import fts, get

SCHEMA = (
    "CREATE TABLE t (kind TEXT, id INTEGER, body TEXT, owner, year, tags, PRIMARY KEY (kind, id))"
)
INDEX = {
    "query": "SELECT * FROM t",
    "key": ["kind", "id"],
    "unindexed": ["owner", "year"],
    "lists": ["tags"],
}
INDEXES = {
    "fts": INDEX | {"tokenizer": "unicode61"},
    "own": INDEX | {"unindexed": ["owner", "year", "tags"]},
    "localized": INDEX | {"kind": "localized"},
}
VALUES = {
    "kind": ["page", "post"],
    "id": list(range(0, 60, 7)),
    "owner": [None, 1, 2, "ann", "é\"'", 2**60 + 1, b"\0"],
    "year": [None, 1999, 2000.5, 2001, 2002, "unknown"],
    "tags": ["x", "y z", 'q"', "雨", 3, 4.5],
}
COMPARISONS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def class_of(value):
    return {int: 0, float: 0, str: 1, bytes: 2}[type(value)]


def random_filter(dice, depth=0):
    found = {}
    for name in dice.sample([*VALUES, *(["$or", "$and"] if depth < 2 else [])], dice.randint(1, 2)):
        if name not in VALUES:
            found[name] = [random_filter(dice, depth + 1) for _ in range(dice.randint(1, 3))]
            continue
        choices = [*VALUES[name], None]
        one, several = dice.choice(choices), dice.sample(choices, dice.randrange(4))
        ranges = {
            sign: dice.choice([v for v in choices if v is not None])
            for sign in dice.sample(list(COMPARISONS), 2)
        }
        shapes = [one, several, {"$eq": one}, {"$ne": one}, {"$in": several}, {"$nin": several}]
        found[name] = dice.choice([*shapes, ranges, dict([ranges.popitem()])])
    return found


def passes(row, filters):
    def holds(name, sign, operand):
        items = (row[name] or [None]) if name == "tags" else [row[name]]
        if sign in COMPARISONS:
            alike = [v for v in items if v is not None and class_of(v) == class_of(operand)]
            return any(COMPARISONS[sign](value, operand) for value in alike)
        is_among = any(
            value in (operand if sign in ("$in", "$nin") else [operand]) for value in items
        )
        return is_among != (sign in ("$ne", "$nin"))

    def satisfies(name, wanted):
        if name in ("$or", "$and"):
            return (any if name == "$or" else all)(passes(row, member) for member in wanted)
        if not isinstance(wanted, dict):
            wanted = {"$in" if isinstance(wanted, list) else "$eq": wanted}
        return all(holds(name, *pair) for pair in wanted.items())

    return all(satisfies(*pair) for pair in filters.items())


def in_order(rows, terms):
    def compare(one, other):
        for name, descending in terms:
            a, b = (
                (-1, 0) if row[name] is None else (class_of(row[name]), row[name])
                for row in (one, other)
            )
            if a != b:
                return -1 if (a < b) != descending else 1
        return 0

    return sorted(rows, key=cmp_to_key(compare))


def counted(rows, name):
    counts = Counter(
        v for row in rows for v in (row[name] if name == "tags" else [row[name]]) if v is not None
    )
    return sorted(counts.items(), key=lambda pair: (-pair[1], class_of(pair[0]), pair[0]))


@pytest.mark.server
def test_random_requests_against_plain_python_over_three_shards_one_of_them_remote(make):
    dice = random.Random(0)
    rows = [
        {
            "kind": kind,
            "id": n,
            "body": " ".join(dice.sample(["red", "green", "blue"], dice.randint(1, 2))),
        }
        | {"owner": dice.choice(VALUES["owner"]), "year": dice.choice(VALUES["year"])}
        | {"tags": dice.sample(VALUES["tags"], dice.randrange(4))}
        for kind in VALUES["kind"]
        for n in range(60)
    ]
    here, there = (make(SCHEMA, shards=3, indexes=INDEXES) for _ in range(2))
    for shard, host in enumerate([here, here, there]):
        with host.plain(shard) as db:
            own = [(*list(row.values())[:-1], json.dumps(row["tags"])) for row in rows[shard::3]]
            db.executemany("INSERT INTO t VALUES (?, ?, ?, ?, ?, ?)", own)
    here.sources[2].unlink()
    here.configure(
        remote={"2": there.apply().start(command="serve").url}, remote_timeout_seconds=30
    )
    here.apply()
    searches = {
        (None, None): lambda words: True,
        ("red", "contains"): lambda words: "red" in words,
        ("red blue", "words"): lambda words: {"red", "blue"} <= words,
        ("grene blue -red", "best"): lambda words: "red" not in words,
    }
    sizes = []
    for _ in range(300):
        (query, match), matches = dice.choice(list(searches.items()))
        filters = random_filter(dice) if dice.random() < 0.9 else {}
        terms = [
            (name, dice.random() < 0.5)
            for name in dice.sample(["owner", "year"], dice.randrange(3))
        ]
        terms += [("id", dice.random() < 0.5), ("kind", False)]
        request = {
            "limit": dice.choice([0, 5, 200]),
            "offset": dice.choice([0, 0, 3, 30]),
            "filters": filters,
        }
        request["order_by"] = ", ".join(
            f"{name} {'DESC' * descending}" for name, descending in terms
        )
        request["facets"] = dice.sample(list(VALUES), dice.randrange(3))
        index = dice.choice(list(INDEXES))
        page = here.searcher.search(index, query, match=match, **request)
        allowed = [row for row in rows if passes(row, filters)]
        wanted = in_order([row for row in allowed if matches(set(row["body"].split()))], terms)
        shown = wanted[request["offset"] :][: request["limit"]]
        assert (page.total, page.partial) == (len(wanted), False), (index, query, request)
        assert [(hit.key, hit.fields["tags"]) for hit in page.hits] == [
            ([row["kind"], row["id"]], row["tags"]) for row in shown
        ]
        assert page.facets == {name: counted(wanted, name) for name in request["facets"]}
        sizes.append(page.total)
    assert sum(0 < size < len(rows) for size in sizes) > 150


def test_facets_that_are_held_in_memory_follow_every_change(indexed, monkeypatch):
    monkeypatch.setattr("ftsync.search.facets.counting.MANY", 0)
    monkeypatch.setattr("ftsync.indexes.entities.CHANGES_KEPT", 6)
    project, dice = indexed([("tea", '["a"]', 1)], lists=["body"]), random.Random(0)
    for step in range(40):
        tags, key = json.dumps(dice.sample(["a", "b", 3], dice.randrange(3))), dice.randrange(2, 9)
        row = key, dice.choice(["tea", "cake", "tea cake"]), tags, dice.choice([None, 1, "x", b"y"])
        project.write("REPLACE INTO t VALUES (?, ?, ?, ?)", *row)
        project.write("DELETE FROM t WHERE id = ?", dice.randrange(2, 20))
        project.cli("rebuild", "t") if step == 20 else project.sync()
        found = project.rows("SELECT body, year FROM t WHERE title LIKE 'tea%' AND id != 2")
        rows = [{"tags": json.loads(tags), "year": year} for tags, year in found]
        query, match = dice.choice([("tea", "words"), ("tea", "best"), ("tea -zzz", "best")])
        options = {"filters": {"id": {"$ne": 2}}, "facets": ["body", "year"]}
        page = project.searcher.search("t", query, match=match, **options)
        assert page.facets == {"body": counted(rows, "tags"), "year": counted(rows, "year")}


@pytest.fixture
def holding(make):
    """An index of one row for each value, numbered from 0. Returns a function that filters it."""

    def holding(*values):
        index = fts("SELECT *, 'x' AS text FROM t", unindexed=["v"])
        project = make("CREATE TABLE t (id INTEGER PRIMARY KEY, v)", indexes={"t": index})
        with project.plain() as db:
            db.executemany("INSERT INTO t VALUES (?, ?)", enumerate(values))
        project.apply()
        return lambda wanted: project.search(None, filters={"v": wanted})

    return holding


def test_dates_find_what_each_orm_stores(holding):
    noon = datetime(2024, 3, 1, 12, tzinfo=UTC)
    same = ["2024-03-01 12:00:00", "2024-03-01 12:00:00.000000", "2024-03-01T12:00:00.000Z"]
    same += ["2024-03-01 14:00:00.000 +02:00", int(noon.timestamp()), int(noon.timestamp() * 1000)]
    find = holding(
        *same,
        "2024-03-01 12:00:00.000001",
        "2024-03-01 23:59:59.999999",
        "2024-03-02",
        "now",
        None,
        -(2**63),
    )
    at_noon = [0, 1, 2, 3, 4, 5]
    for moment in (
        noon,
        noon.replace(tzinfo=None),
        noon.astimezone(timezone(timedelta(hours=-5))),
        same[2],
    ):
        assert (find(moment), find({"$gt": moment})) == (at_noon, [6, 7, 8])
    assert (
        find(date(2024, 3, 1))
        == find({"$gte": "2024-03-01", "$lte": "2024-03-01"})
        == [*at_noon, 6, 7]
    )
    assert find({"$gt": date(2024, 3, 1)}) == find([date(2024, 3, 2), date(2020, 1, 1)]) == [8]
    assert find({"$nin": [noon]}) == [6, 7, 8, 9, 10, 11]


def test_uuids_booleans_and_numbers_as_text(holding):
    key = uuid.UUID("12345678-9abc-4ef0-8234-56789abcdef0")
    find = holding(key.hex, str(key), str(key).upper(), key.bytes, 1, "t", 0, 2.5, "2.5", 10)
    assert find(key) == find(str(key).upper()) == [0, 1, 2, 3]
    assert find(key.hex) == find(key.hex.upper()) == [0, 1, 2, 3]
    assert (find({"$ne": key.hex}), find("10".zfill(32))) == ([4, 5, 6, 7, 8, 9], [9])
    assert (find(True), find("true"), find("False")) == ([4, 5], [4], [6])
    assert (find(Decimal("2.5")), find(2.5), find({"$gt": 2})) == ([7, 8], [7], [7, 9])
    assert find({"hex": key.hex}) == [3]


def nested(depth):
    return (
        {"$or": [{"year": {"$lt": "2024-03-01"}}, {"year": 1, **nested(depth - 1)}]}
        if depth > 1
        else {"id": 1}
    )


@pytest.mark.parametrize(
    ("filters", "reason"),
    [
        ({"yaer": 1}, 'Did you mean "year"'),
        ({"$or": [{"year": 1}, {"title": "x"}]}, "not an unindexed column, a list or a key"),
        ({"$not": {"$eq": 1}}, "not an unindexed column"),
        ({"year": {"gte": 1}}, 'Did you mean "$gte"'),
        ({"year": {}}, "has no operator"),
        ({"year": {"$in": 1}}, "$in takes a list"),
        ({"year": {"$eq": [1]}}, "$eq takes one value"),
        ({"year": {"$gt": None}}, "above or below null"),
        ({"year": [[1]]}, "not an SQLite value"),
        ({"year": float("nan")}, "not an SQLite value"),
        ({"year": 2**63}, "not an SQLite value"),
        ({"year": "\ud800"}, "filters: year"),
        ({"$or": {"year": 1}}, "takes a list of filters"),
        ({"$or": [{"year": 1}, {}]}, "every row would pass"),
        ({"$and": []}, "every row would pass"),
        ({1: 1}, "name must be text"),
        ({"year": {"$gte": "2024-02-30"}}, "is not a date"),
        ([], "expected columns and their values"),
        ("year = 1", "expected columns and their values"),
        (nested(9), "nested at most 8 deep"),
        ({"$or": [{"year": 1}] * 100}, "at most 100 conditions"),
        ({"year": range(10**12)}, "at most 5,000 values"),
        ({"year": "x" * 1_000_001}, "at most 1,000,000 characters"),
        ({"year": ["2024-03-01"] * 101}, "at most 100 dates"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_filter_that_cannot_be_understood_is_an_error(notes_by_year, filters, reason):
    for query in (None, "", "nothing has this"):
        with pytest.raises(SearchError) as raised:
            notes_by_year.search(query, filters=filters)
        assert reason in str(raised.value)


@pytest.fixture
def notes_by_year(indexed):
    return indexed(
        [("tea", '["a", "b"]', 1), ("tea", '["b"]', 0), ("tea", '["c"]', 3)], lists=["body"]
    )


def test_filters_at_their_limits_and_random_ones_raise_no_sqlite_error(notes_by_year):
    keys = [
        uuid.UUID(int=2**127 + n).urn[9:].replace("0", "A", 1).replace("0", "b", 1)
        for n in range(5000)
    ]
    for filters in (
        nested(8),
        {"body": keys},
        {"year": ["2024-03-01"] * 100},
        {"$or": [{"body": {"$lt": "2024-03-01"}}] * 99},
    ):
        for match in ("words", "best", "contains"):
            assert set(
                notes_by_year.search("tea", match=match, filters=filters, facets=["body"])
            ) <= {1, 2, 3}
    dice, outcomes = random.Random(0), Counter()
    atoms = [
        None,
        True,
        0,
        -(2**63),
        1e308,
        "",
        "\0",
        "'",
        "0000-00-00",
        "9999-12-31 23:59:59+99",
        "1e999",
        b"\xff",
    ]
    names = [
        "year",
        "body",
        "id",
        "$or",
        "$and",
        "$in",
        "$nin",
        "$gt",
        "$ne",
        "hex",
        "",
        "\0",
        'a"',
    ]

    def anything(depth):
        several = range(dice.randrange(3))
        kind = dice.randrange(4) if depth else 0
        if kind == 1:
            return [anything(depth - 1) for _ in several]
        return (
            dice.choice(atoms)
            if kind == 0
            else {dice.choice(names): anything(depth - 1) for _ in several}
        )

    for _ in range(1500):
        try:
            notes_by_year.search("tea", filters={dice.choice(names[:5]): anything(3)})
            outcomes["answered"] += 1
        except SearchError:
            outcomes["refused"] += 1
    assert min(outcomes["answered"], outcomes["refused"]) > 200


@pytest.mark.parametrize(
    "options",
    [
        {"order_by": "year; DROP"},
        {"order_by": "body"},
        {"order_by": "year," * 300},
        {"facets": ["title"]},
        {"facets": ["year"] * 17},
    ],
    ids=range(5),
)
def test_a_bad_order_or_facet_is_refused_even_with_no_match(notes_by_year, options):
    with pytest.raises(SearchError, match=next(iter(options))):
        notes_by_year.search("", **options)


@pytest.mark.server
def test_http_and_the_command_line_ask_as_python_does(notes_by_year):
    project = notes_by_year
    url = f"{project.start(command='serve').url}/search/t"

    def both(parameters, *arguments):
        page = get(url, fields=parameters).json()
        assert page == project.json("search", "t", *arguments)
        return [hit["key"] for hit in page["hits"]], page["facets"]

    any_of = [("filter.body", "a"), ("filter.body", "c")]
    assert both(any_of, "--filter", "body=a", "--filter", "body=c") == ([1, 3], {})
    assert both({"q": "tea", "filter.year": "true"}, "tea", "--filter", "year=true") == ([1], {})
    recent = '{"year": {"$gte": 1}}'
    parameters = {"filters": recent, "filter.body": "b", "facets": "body"}
    arguments = "--filters", recent, "--filter", "body=b", "--facet", "body"
    assert both(parameters, *arguments) == ([1], {"body": [["a", 1], ["b", 1]]})
    assert both({"order_by": "year DESC"}, "--order-by", "year DESC") == ([3, 1, 2], {})
    assert "body: b (2), a (1), c (1)" in project.cli("search", "t", "--facet", "body").stdout
    for blank in ("filter.body=", "filter.body", "filter.body=a&filter.body="):
        response = get(f"{url}?{blank}")
        assert (response.status, "body: has no value" in response.json()["error"]) == (400, True)
    assert "body: has no value" in project.cli("search", "t", "--filter", "body=", status=2).stderr
    assert both({"filters": '{"body": ""}'}, "--filters", '{"body": ""}') == ([], {})
    for text in ("{", "null", "[]", '{"year": 1, "year": 2}', '{"year": NaN}', "[" * 5000):
        assert get(url, fields={"filters": text}).status == 400
        assert "filters: " in project.cli("search", "t", "--filters", text, status=2).stderr
