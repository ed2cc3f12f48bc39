"""Checks an index's config against a source, and resolves it into a definition and a plan."""

import logging
import sqlite3
from contextlib import closing

import msgspec

from ftsync.config import Config
from ftsync.errors import QueryError
from ftsync.indexes.definition import Definition, KeyColumn
from ftsync.indexes.spec import IndexSpec
from ftsync.indexfile import catalog, formats
from ftsync.plan.names import find_column
from ftsync.plan.planner import Plan, make_plan
from ftsync.plan.schema import Schema
from ftsync.sync.documents import is_data_error
from ftsync_producers.shared.sqlite.sqltext import quote
from ftsync_producers.shared.values import key_text, public_key

log = logging.getLogger("ftsync.sync")

Resolved = tuple[Definition, Plan]


def resolve_all(
    config: Config, source: sqlite3.Connection, *, skip_broken: bool = False
) -> list[Resolved]:
    """Resolve every index. Raises QueryError, naming the index, if `apply` could not build one.

    With `skip_broken`, a broken index is logged and left out, unless every index is broken.
    """
    schema, resolved, errors = Schema(source), [], []
    with closing(sqlite3.connect(":memory:")) as trial:
        formats.upgrade(trial)
        for name, spec in config.indexes.items():
            try:
                definition, plan = resolve(schema, name, spec, config.settings.default_locale)
                _try_tables(trial, definition)
            except QueryError as error:
                errors.append(f"{config.where(name)}: {error}")
            else:
                resolved.append((definition, plan))
    if errors and not (skip_broken and resolved):
        raise QueryError(errors[0])
    for message in errors:
        log.error("%s The index is left out until you fix it and run `ftsync apply`.", message)
    return resolved


def resolve(
    schema: Schema, name: str, spec: IndexSpec, default_locale: str, vocabulary: bool = True
) -> Resolved:
    vocabulary = vocabulary and not spec.embedder_used()
    plan = make_plan(schema, spec.query, spec.key)
    what = "a non-key column of the query"
    unindexed = tuple(find_column(plan.fields, c, "unindexed", what) for c in spec.unindexed)
    lists = tuple(dict.fromkeys(find_column(plan.fields, c, "lists", what) for c in spec.lists))
    html = tuple(dict.fromkeys(find_column(plan.fields, c, "html", what) for c in spec.html))
    if both := set(lists) & set(html):
        raise QueryError(f'html: "{min(both)}" is also one of the lists. Choose one.')
    searched = [field for field in plan.fields if field not in unindexed]
    if not searched:
        raise QueryError("the query has no column to search. Select one besides the key.")
    weighted = spec.weighted_columns(searched)
    what = "a searched column"
    weights = {find_column(weighted, c, "weights", what): w for c, w in spec.weights.items()}
    definition = Definition(
        name,
        msgspec.structs.replace(spec, unindexed=unindexed, weights=weights, lists=lists, html=html),
        tuple(KeyColumn(column.name, column.affinity, column.collation) for column in plan.key),
        plan.fields,
        default_locale if spec.has_projections else None,
        # Workers of the first release do not maintain a vocabulary. They pause an index whose
        # analysis has another name, so this suffix keeps them from writing to an index with one.
        f"{spec.analysis() or 'fts5'} with vocabulary" if vocabulary else spec.analysis(),
        vocabulary,
    )
    definition.ordering()  # raises QueryError for a bad order_by
    return definition, plan


def check_keys(source: sqlite3.Connection, plan: Plan) -> None:
    """Run the whole query, and raise QueryError for a NULL or duplicate key before anything is built."""
    columns = [quote(column.name) for column in plan.key]
    key, has_null = ", ".join(columns), " OR ".join(f"{column} IS NULL" for column in columns)
    try:
        row = source.execute(
            f"SELECT count(*), {key} FROM {plan.statement.relation} "
            f"GROUP BY {key} HAVING count(*) > 1 OR {has_null} LIMIT 1"
        ).fetchone()
    except sqlite3.Error as error:
        if is_data_error(error):
            return  # the backfill isolates the bad row, and checks keys as it goes
        raise
    if row and None in row[1:]:
        raise QueryError("the query gives a NULL key. Leave those rows out with WHERE.")
    if row:
        raise QueryError(
            f"the query gives a duplicate key: {row[0]} rows for {key_text(public_key(row[1:]))[:80]}. "
            "Aggregate with GROUP BY or a subquery, so that each entity is one row."
        )


def _try_tables(trial: sqlite3.Connection, definition: Definition) -> None:
    """Create the index's tables in a scratch database, and explain any error from FTS5."""
    try:
        catalog.create(trial, definition, live=True)
    except sqlite3.OperationalError as error:
        if "token" in str(error) or "parse error" in str(error):
            problem = f'tokenizer: FTS5 refuses it ({error}). Try "porter unicode61".'
        elif "already" in str(error) or "internal" in str(error):
            problem = (
                f"its table cannot have that name ({error}). Rename the index, or set `table`."
            )
        else:
            problem = (
                f"FTS5 refuses its columns ({error}). None may be named rank, rowid, identifiers "
                "or as the table is: rename it with AS."
            )
        raise QueryError(problem) from None
