"""Finds the rows that D1 may have changed with no event: by a cascade, or by a REPLACE's eviction.

An event does not say whether its row was updated, or deleted and inserted again. The second can
cascade and leave the row looking the same, so the children of a named row are always fetched again.
A lookup's `reach` is the number of foreign keys through which such an invisible cascade is still
followed.
"""

from collections.abc import Collection, Iterator, Sequence

from ftsync.sources.d1.client.values import Row, distinct, packed
from ftsync.sources.d1.replica import backlog
from ftsync.sources.d1.replica.backlog import Lookup
from ftsync.sources.d1.replica.database import Change, Replica, key_test
from ftsync.sources.d1.replica.replica_schema import CopiedTable, Reference, ReplicaSchema
from ftsync_producers.shared.sqlite.sqltext import marks, quote
from ftsync_producers.shared.values import Key

Cascade = tuple[Lookup, Sequence[Row]]
"""A row whose change may have cascaded, even if it looks unchanged.

The lookup is paired with the row's versions before and after the fetch, where those exist.
"""


def full_reach(schema: ReplicaSchema) -> int:
    """Return a reach that is enough for any chain of foreign keys without a cycle."""
    return len(schema.references) + 1


def follow_up(
    replica: Replica,
    table: CopiedTable,
    written: Sequence[Change],
    since: int,
    cascades: Sequence[Cascade] = (),
) -> None:
    """Queue the rows that may have changed together with the rows that were just written."""
    backlog.look_up(replica.db, table.name, _evicted(replica, table, written), since)
    for number, reference in enumerate(replica.schema.references):
        if reference.parent == table.name:
            for reach, parents in _parents(table, reference, written, cascades).items():
                _follow(replica, number, parents, reach, since)


def seek_orphans(replica: Replica, tables: Collection[str], since: int, *, every: bool) -> None:
    """Queue the rows whose parent is not in the replica, in these tables and their descendants.

    A child can be fetched while its parent briefly has a value that the replica never sees. If that
    value is a primary key, the parent's event names it and so leads to the child. Such foreign keys
    are checked only with `every`.
    """
    schema = replica.schema
    below = schema.with_descendants(tables)
    for reference in schema.references:
        if reference.child in below and (every or not _is_named(schema, reference)):
            pairs = zip(reference.parent_columns, reference.child_columns, strict=True)
            joined = " AND ".join(f"p.{quote(p)} = c.{quote(c)}" for p, c in pairs)
            filled = " AND ".join(f"c.{quote(name)} NOT NULL" for name in reference.child_columns)
            keys = replica.db.execute(
                f"SELECT {_child_key(schema, reference)} FROM {quote(reference.child)} c WHERE {filled} "
                f"AND NOT EXISTS (SELECT 1 FROM {quote(reference.parent)} p WHERE {joined})"
            )
            backlog.look_up(replica.db, reference.child, keys, since)


def _is_named(schema: ReplicaSchema, reference: Reference) -> bool:
    """Whether events name every value that the referenced columns take."""
    is_key = set(reference.parent_columns) <= set(schema.tables[reference.parent].key_columns)
    return is_key and not any(r.rekeys and r.child == reference.parent for r in schema.references)


def _evicted(replica: Replica, table: CopiedTable, changes: Sequence[Change]) -> Iterator[Key]:
    """Yield the rows that share a unique value with a written row. D1 must have changed them."""
    name, size = quote(table.name), len(table.key)
    for unique in table.uniques:
        written = f"FROM {name} WHERE {key_test(table)} AND ({unique.where})"
        same = " AND ".join(f"({x}) = (SELECT {x} {written})" for x in unique.expressions)
        sql = (
            f"SELECT {', '.join(table.key)} FROM {name} "
            f"WHERE ({unique.where}) AND {same} AND NOT ({key_test(table)})"
        )
        for _, new in changes:
            if new:
                yield from replica.db.execute(sql, new[:size]).fetchall()


def _parents(
    table: CopiedTable, via: Reference, changes: Sequence[Change], cascades: Sequence[Cascade]
) -> dict[int, list[Key]]:
    """Return the referenced values whose children may have changed, grouped by reach."""
    positions = [table.columns.index(column) for column in via.parent_columns]

    def values(row: Row) -> Key:
        return tuple(row[position] for position in positions)

    gone = [
        values(old)
        for old, new in changes
        if old and (new is None or packed(values(new)) != packed(values(old)))
    ]
    by_reach = {0: gone}
    for lookup, rows in cascades:
        named = [lookup.key] if max(positions) < len(table.key) else []
        by_reach.setdefault(lookup.reach, []).extend(map(values, [*rows, *named]))
    return {reach: distinct(keys) for reach, keys in by_reach.items() if keys}


def _follow(replica: Replica, number: int, parents: Sequence[Key], reach: int, since: int) -> None:
    """Queue the children that these parent values have through foreign key `number`."""
    db, schema = replica.db, replica.schema
    reference = schema.references[number]
    # A cascade can swap child keys without a visible change, so fetch the grandchildren again.
    onward = max(reach - 1, 0) if _passes_updates_on(schema, reference) else 0
    is_cyclic = reach == 1 and _passes_updates_on(schema, reference)
    if is_cyclic or (reach and reference.rekeys and not reference.seekable):
        replica.compare([reference.child], since)
        return
    if reach and reference.rekeys:
        seeks = (Lookup(reference.child, key, since, via=number, reach=onward) for key in parents)
        backlog.add_lookups(db, seeks)
    # A temporary table with the parent's types makes SQLite compare as the foreign key does.
    typed = ", ".join(f"p{n} {declared}" for n, declared in enumerate(reference.parent_types))
    columns = enumerate(reference.child_columns)
    joined = " AND ".join(f"p.p{n} = c.{quote(name)}" for n, name in columns)
    db.execute(f"CREATE TEMP TABLE _ftsync_parents ({typed})")
    db.executemany(f"INSERT INTO _ftsync_parents VALUES ({marks(len(parents[0]))})", parents)
    children = db.execute(
        f"SELECT {_child_key(schema, reference)} FROM _ftsync_parents p "
        f"CROSS JOIN {quote(reference.child)} c ON {joined}"
    )
    backlog.look_up(db, reference.child, children, since, onward)
    db.execute("DROP TABLE _ftsync_parents")


def _passes_updates_on(schema: ReplicaSchema, reference: Reference) -> bool:
    """Whether an update of the child's columns can cascade to the child's own children."""
    return reference.updates and any(
        other.parent == reference.child
        and other.updates
        and not set(other.parent_columns).isdisjoint(reference.child_columns)
        for other in schema.references
    )


def _child_key(schema: ReplicaSchema, reference: Reference) -> str:
    return ", ".join(f"c.{quote(name)}" for name in schema.tables[reference.child].key_columns)
