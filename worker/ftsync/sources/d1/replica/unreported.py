"""The rows that D1 may have changed with no event: by a cascade, or by a REPLACE that evicted them.

An event shows neither. It does not even say whether its row was updated, or deleted and put back,
so a named row's children are fetched again whatever has become of the row itself.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from ftsync.sources.d1.client.values import Row, packed
from ftsync.sources.d1.replica import backlog
from ftsync.sources.d1.replica.backlog import Lookup
from ftsync.sources.d1.replica.database import Change, Replica, key_test
from ftsync.sources.d1.replica.replica_schema import CopiedTable, Reference, ReplicaSchema
from ftsync_producers.shared.sqlite.sqltext import marks, quote
from ftsync_producers.shared.values import Key


@dataclass(frozen=True)
class PossibleCascade:
    """A row that may have cascaded, however it looks now."""

    lookup: Lookup
    rows: Sequence[Row]
    """As the replica had it and as D1 has it, where they do."""


def full_reach(schema: ReplicaSchema) -> int:
    """Enough for any chain of foreign keys that has no cycle."""
    return len(schema.references) + 1


def follow_up(
    replica: Replica,
    table: CopiedTable,
    written: Sequence[Change],
    since: int,
    cascades: Sequence[PossibleCascade] = (),
) -> None:
    """Look up the rows that may have changed along with those that have just been written."""
    evicted = _evicted(replica, table, written)
    backlog.add_lookups(replica.db, (Lookup(table.name, key, since) for key in evicted))
    for number, reference in enumerate(replica.schema.references):
        if reference.parent == table.name:
            for reach, parents in _parents(table, reference, written, cascades).items():
                _follow(replica, number, parents, reach, since)


def seek_orphans(replica: Replica, tables: Collection[str], since: int, *, every: bool) -> None:
    """Look up the children, below these tables, whose parent the replica does not have.

    A child can be fetched while its parent has a value that the replica never sees. Where that value
    is a primary key that events name, they lead to the child, so only `every` looks there too.
    """
    schema = replica.schema
    below = schema.with_descendants(tables)
    for reference in schema.references:
        if reference.child in below and (every or not _is_named(schema, reference)):
            pairs = zip(reference.parent_columns, reference.child_columns, strict=True)
            joined = " AND ".join(f"p.{quote(own)} = c.{quote(its)}" for own, its in pairs)
            filled = " AND ".join(f"c.{quote(name)} NOT NULL" for name in reference.child_columns)
            keys = replica.db.execute(
                f"SELECT {_child_key(schema, reference)} FROM {quote(reference.child)} c WHERE {filled} "
                f"AND NOT EXISTS (SELECT 1 FROM {quote(reference.parent)} p WHERE {joined})"
            )
            backlog.add_lookups(replica.db, (Lookup(reference.child, key, since) for key in keys))


def _is_named(schema: ReplicaSchema, reference: Reference) -> bool:
    is_key = set(reference.parent_columns) <= set(schema.tables[reference.parent].key_columns)
    return is_key and not any(r.rekeys and r.child == reference.parent for r in schema.references)


def _evicted(replica: Replica, table: CopiedTable, changes: Sequence[Change]) -> Iterator[Key]:
    """Rows that now share a unique value with a written one, which in D1 they cannot."""
    name, size = quote(table.name), len(table.key)
    for unique in table.uniques:
        written = f"FROM {name} WHERE {key_test(table)} AND ({unique.where})"
        same = " AND ".join(f"({term}) = (SELECT {term} {written})" for term in unique.terms)
        sql = (
            f"SELECT {', '.join(table.key)} FROM {name} "
            f"WHERE ({unique.where}) AND {same} AND NOT ({key_test(table)})"
        )
        for _, new in changes:
            if new:
                yield from replica.db.execute(sql, new[:size]).fetchall()


def _parents(
    table: CopiedTable,
    reference: Reference,
    changes: Sequence[Change],
    cascades: Sequence[PossibleCascade],
) -> dict[int, list[Key]]:
    """By reach: the referenced values whose children may have changed."""
    positions = [table.columns.index(column) for column in reference.parent_columns]

    def values(row: Row) -> Key:
        return tuple(row[position] for position in positions)

    gone = [
        values(old)
        for old, new in changes
        if old and (new is None or packed(values(new)) != packed(values(old)))
    ]
    found = {0: gone}
    for each in cascades:
        rows = [*each.rows, *([each.lookup.key] if max(positions) < len(table.key) else [])]
        found.setdefault(each.lookup.reach, []).extend(map(values, rows))
    return {
        reach: list({packed(k): k for k in keys}.values()) for reach, keys in found.items() if keys
    }


def _follow(replica: Replica, number: int, parents: Sequence[Key], reach: int, since: int) -> None:
    db, schema = replica.db, replica.schema
    reference = schema.references[number]
    # Children that trade keys by a cascade look as they did, but have taken their own children along.
    onward = max(reach - 1, 0) if _passes_updates_on(schema, reference) else 0
    is_cyclic = reach == 1 and _passes_updates_on(schema, reference)
    if is_cyclic or (reach and reference.rekeys and not reference.seekable):
        replica.compare([reference.child], since)
        return
    if reach and reference.rekeys:
        seeks = (Lookup(reference.child, key, since, via=number, reach=onward) for key in parents)
        backlog.add_lookups(db, seeks)
    # A table of the parent's own types makes SQLite compare as it does for the foreign key.
    typed = ", ".join(f"p{n} {kind}" for n, kind in enumerate(reference.parent_types))
    joined = " AND ".join(
        f"p.p{n} = c.{quote(name)}" for n, name in enumerate(reference.child_columns)
    )
    db.execute(f"CREATE TEMP TABLE _ftsync_parents ({typed})")
    db.executemany(f"INSERT INTO _ftsync_parents VALUES ({marks(len(parents[0]))})", parents)
    children = db.execute(
        f"SELECT {_child_key(schema, reference)} FROM _ftsync_parents p "
        f"CROSS JOIN {quote(reference.child)} c ON {joined}"
    )
    backlog.add_lookups(db, (Lookup(reference.child, key, since, reach=onward) for key in children))
    db.execute("DROP TABLE _ftsync_parents")


def _passes_updates_on(schema: ReplicaSchema, reference: Reference) -> bool:
    return reference.updates and any(
        other.parent == reference.child
        and other.updates
        and not set(other.parent_columns).isdisjoint(reference.child_columns)
        for other in schema.references
    )


def _child_key(schema: ReplicaSchema, reference: Reference) -> str:
    return ", ".join(f"c.{quote(name)}" for name in schema.tables[reference.child].key_columns)
