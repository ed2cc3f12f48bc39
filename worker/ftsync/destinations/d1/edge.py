"""Checks that D1 can run an index's query, which a search at the edge (in a Worker) needs.

workerd sets lower limits than a stock SQLite, and allows only some functions. D1 is asked to
compile the query, so that the answer comes from its current limits and not from a copy of them.
"""

from collections.abc import Iterator
from itertools import dropwhile

from ftsync.destinations.d1 import description
from ftsync.indexes.definition import Definition
from ftsync.plan.planner import Plan
from ftsync.plan.schema import Schema
from ftsync.sources.d1.client.gateway import D1Error, Statement
from ftsync.sources.d1.client.throttled import ThrottledClient
from ftsync_producers.shared.sqlite.sqltext import quote, tokens, unquote

# SQLite checks this limit only when it tests a row, so compiling a statement does not reveal it.
MAX_PATTERN_BYTES = 50

# Stands in for the SQL that the edge adds around the query, within D1's 100,000 bytes a statement.
_PADDING = f"/* {'.' * 1500} */"


def note(client: ThrottledClient, schema: Schema, definition: Definition, plan: Plan) -> str | None:
    """Return why a search of the index will or may fail at the edge. Raises D1Error if D1 is down."""
    texts = [plan.statement.sql, *(schema.views[view] for view in plan.statement.views)]
    sizes = [size for sql in texts for size in _pattern_sizes(sql)]
    longest = max(filter(None, sizes), default=0)
    limit = f"D1 refuses a LIKE or GLOB pattern of more than {MAX_PATTERN_BYTES} bytes"
    if refusal := _refusal(client, definition, plan):
        why = f"will fail, since D1 cannot run its query: {refusal} Rewrite the query"
    elif longest > MAX_PATTERN_BYTES:
        why = f"will fail, since {limit}, and its query has one of {longest}. Use instr()"
    elif None in sizes:
        why = f"may fail, since {limit}, and its query computes a pattern. Use instr()"
    else:
        return None
    where = f"{client.where}: a search of {definition.name} at the edge"
    return f"{where} {why}, or search on ftsync's host."


def _refusal(client: ThrottledClient, definition: Definition, plan: Plan) -> str | None:
    """Compile statements like the two in `producers/js/src/shard.js`, and return D1's error, if any."""
    stored = [*(column.name for column in definition.key), *definition.unindexed]
    named = ", ".join(f"q.{quote(name)} AS v{n}" for n, name in enumerate(stored))
    query = plan.statement.relation
    in_columns = f"""
        SELECT {_tagged([f"q.{quote(name)}" for name in (*stored, *definition.searched)])}
        FROM {query} q ORDER BY q.{quote(stored[0])} LIMIT 1"""
    in_projections = f"""
        SELECT total, {_tagged([f"v{n}" for n in range(len(stored))])}, ?1 AS projections
        FROM (SELECT m.entity_id, count(*) OVER () AS total, {named}
              FROM (SELECT ?2 AS entity_id) m JOIN {query} q ON {description.join(definition)}
              ORDER BY v0 LIMIT 1) ORDER BY v0 {_PADDING}"""
    statements = [
        Statement(f"EXPLAIN QUERY PLAN {in_columns}"),
        Statement(f"EXPLAIN QUERY PLAN {in_projections}", (None, None)),
    ]
    try:
        client.run(statements)
    except D1Error as error:
        if not error.is_from_sqlite:
            raise
        return str(error).removeprefix(f"{client.where}: ")
    return None


def _tagged(columns: list[str]) -> str:
    """Select the columns as the edge does. SQLite may copy a column's expression into each use."""
    return ", ".join(
        f"CASE typeof({x}) WHEN 'text' THEN 't' || {x} WHEN 'integer' THEN 'i' || {x} "
        f"ELSE {x} END AS c{n}"
        for n, x in enumerate(columns)
    )


def _pattern_sizes(sql: str) -> Iterator[int | None]:
    """Yield the bytes in each LIKE or GLOB pattern, or None for one that is not a plain literal."""
    words = [token[0] for token in tokens(sql)]
    for position, word in enumerate(words):
        if word.upper() in ("LIKE", "GLOB"):
            # The pattern follows the operator, and is also the first argument of like() and glob().
            rest = dropwhile(lambda text: text == "(", words[position + 1 :])
            pattern = next(rest, "")
            following = next(dropwhile(lambda text: text == ")", rest), "")
            is_literal = pattern.startswith("'") and following != "|"
            yield len(unquote(pattern).encode()) if is_literal else None
