"""Decides which of D1's tables and columns a replica copies, and writes the SQL that creates them.

A replica stores its schema as JSON, so the field names of these structs are part of its format.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from msgspec import Struct, field

from ftsync.errors import QueryError
from ftsync.plan.planner import Plan
from ftsync.plan.schema import Column, ForeignKey, Schema, Table
from ftsync.sources.d1.replica.sql_indexes import sql_indexes
from ftsync_producers.shared.sqlite.sqltext import fold_name, quote

# D1 allows this many columns in a result row.
MAX_COLUMNS = 100

_ACTIONS = ("CASCADE", "SET NULL", "SET DEFAULT")


class Unique(Struct, frozen=True):
    """A unique SQL index, through which a REPLACE can evict another row."""

    expressions: tuple[str, ...] = field(name="terms")
    where: str


class CopiedTable(Struct, frozen=True):
    """The copied part of one table. All names are case-folded."""

    name: str
    columns: tuple[str, ...]
    """The columns in the order of a row's values. The primary key comes first."""
    key: tuple[str, ...]
    """SQL for each column of the primary key, with the collation that tells rows apart."""
    has_rowid: bool
    rowid: str | None
    """The name of the implicit rowid, if it is copied because it orders an aggregate."""
    uniques: tuple[Unique, ...]

    @property
    def key_columns(self) -> tuple[str, ...]:
        return self.columns[: len(self.key)]


class Reference(Struct, frozen=True):
    """A foreign key with an action, by which a change to a parent changes its children."""

    child: str
    child_columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]
    parent_types: tuple[str, ...]
    updates: bool
    """An action can update the child's columns, and not only delete the child."""
    rekeys: bool
    """Such an update changes the child's primary key, so D1 is searched by this foreign key."""
    seekable: bool
    """The parent's values are enough to find the child in that search."""


class ReplicaSchema(Struct, frozen=True):
    tables: dict[str, CopiedTable]
    references: tuple[Reference, ...]
    views: tuple[str, ...]
    statements: tuple[str, ...]
    """The SQL that creates the replica's tables, SQL indexes and views."""

    @property
    def reads(self) -> dict[str, set[str]]:
        return {name: set(table.columns) for name, table in self.tables.items()}

    def covers(self, other: "ReplicaSchema") -> bool:
        """Whether this schema has every view and column that `other` has."""
        reads = self.reads
        return set(other.views) <= set(self.views) and all(
            name in reads and columns <= reads[name] for name, columns in other.reads.items()
        )

    def fits(self, schema: Schema) -> bool:
        """Whether the copied tables are unchanged in D1's `schema`."""
        try:
            return schema_for(schema, [], self) == self
        except QueryError:
            return False

    def with_descendants(self, tables: Iterable[str]) -> set[str]:
        """Return these tables, and every table that their changes can cascade to."""
        names = set(tables)
        children = {r.child for r in self.references if r.parent in names}
        return names if children <= names else self.with_descendants(names | children)


def schema_for(
    schema: Schema, plans: Sequence[Plan], old: ReplicaSchema | None = None
) -> ReplicaSchema:
    """Return a schema with what the plans read, and what D1 still has of `old`. Raises QueryError."""
    reads = old.reads if old else {}
    views = set(old.views if old else ())
    for plan in plans:
        views |= plan.statement.views
        for table, columns in plan.reads.items():
            reads.setdefault(table, set()).update(columns)
    reads = {name: columns for name, columns in reads.items() if name in schema.table_sql}
    references = _add_parents(schema, reads)
    tables = {name: _copied(schema, schema.table(name), reads[name]) for name in sorted(reads)}
    statements = [sql for table in tables.values() for sql in _create(schema, table)]
    statements += [_index_children(schema, n, reference) for n, reference in enumerate(references)]
    view_names = tuple(sorted(views & schema.views.keys()))
    statements += [schema.views[view] for view in view_names]
    return ReplicaSchema(tables, references, view_names, tuple(statements))


def _add_parents(schema: Schema, reads: dict[str, set[str]]) -> tuple[Reference, ...]:
    """Extend `reads` to the tables that can cascade into it, and to the columns that join them."""
    references, waiting = [], list(reads)
    while waiting:
        child = waiting.pop()
        for key in schema.foreign_keys[child]:
            if key.pairs and (key.on_delete in _ACTIONS or key.on_update in _ACTIONS):
                references.append(reference := _reference(schema, child, key))
                if key.parent not in reads:
                    waiting.append(key.parent)
                reads.setdefault(key.parent, set()).update(reference.parent_columns)
                reads[child].update(reference.child_columns)
    return tuple(sorted(references, key=repr))


def _reference(schema: Schema, child: str, key: ForeignKey) -> Reference:
    child_columns, parent_columns = zip(*sorted(key.pairs), strict=True)
    table, parent = schema.table(child), schema.table(key.parent)
    if missing := set(parent_columns) - parent.columns.keys():
        raise QueryError(f"{child} refers to {key.parent}.{min(missing)}, which does not exist.")
    parent_types = tuple(_type(parent.columns[name]) for name in parent_columns)
    updates = key.on_update in _ACTIONS or key.on_delete in ("SET NULL", "SET DEFAULT")
    same_types = parent_types == tuple(_type(table.columns[name]) for name in child_columns)
    return Reference(
        child=child,
        child_columns=child_columns,
        parent=key.parent,
        parent_columns=parent_columns,
        parent_types=parent_types,
        updates=updates,
        rekeys=updates and not set(child_columns).isdisjoint(table.primary_key),
        seekable=same_types and "SET DEFAULT" not in (key.on_delete, key.on_update),
    )


def _copied(schema: Schema, table: Table, read: Collection[str]) -> CopiedTable:
    if not table.primary_key:
        raise QueryError(
            f"the table {schema.spelling[table.name]} has no primary key, which ftsync needs "
            "to fetch its rows from D1. Give it one."
        )
    indexes = [index for index in sql_indexes(schema, table) if index.unique]
    primary = next((index for index in indexes if index.is_primary_key), None)
    others = [index for index in indexes if index is not primary]
    wanted = set(read).union(*(index.columns for index in others))
    rest = [name for name in table.columns if name in wanted and name not in table.primary_key]
    implicit = table.rowid and table.is_implicit_rowid(table.rowid) and table.rowid.name
    rowid = implicit if implicit and implicit in read else None
    key = [x.sql for x in primary.expressions] if primary else [quote(table.primary_key[0])]
    uniques = [Unique(tuple(x.sql for x in i.expressions), i.where.sql) for i in others]
    columns = (*table.primary_key, *rest, *([rowid] if rowid else []))
    if len(columns) > MAX_COLUMNS:
        raise QueryError(f"more than {MAX_COLUMNS} columns of {table.name} are needed. Read fewer.")
    has_rowid = table.rowid is not None
    return CopiedTable(table.name, columns, tuple(key), has_rowid, rowid, tuple(uniques))


def _type(column: Column, *, is_rowid: bool = False) -> str:
    # Declare only the rowid as INTEGER. Any other INTEGER primary key would become the rowid.
    affinity = "INT" if column.affinity == "INTEGER" and not is_rowid else column.affinity
    return f"{affinity} COLLATE {column.collation}"


def _create(schema: Schema, copied: CopiedTable) -> Iterator[str]:
    """Yield the SQL for a table and its SQL indexes.

    The only constraints copied are those that the planner relies on: the primary key and NOT NULL.
    """
    table, name = schema.table(copied.name), quote(schema.spelling[copied.name])
    spelled: Mapping[str, str] = {fold_name(c): c for c in schema.column_names(copied.name)}
    columns = [
        f"{quote(spelled[column.name])} {_type(column, is_rowid=column is table.rowid)}"
        + (" NOT NULL" if column.not_null else "")
        for column in table.columns.values()
        if column.name in copied.columns
    ]
    options = "" if table.rowid else " WITHOUT ROWID"
    yield f"CREATE TABLE {name} ({', '.join(columns)}, PRIMARY KEY ({', '.join(copied.key)})){options}"
    # Copy each SQL index as far as its columns are copied, so that queries run as they do in D1.
    for index in sql_indexes(schema, table):
        parts, keeps_where = [], index.where.columns <= set(copied.columns)
        for part in index.expressions:
            # Without the WHERE clause, an expression could fail on rows that the clause excludes.
            if not (part.columns <= set(copied.columns) and (keeps_where or part.is_column)):
                break
            parts.append(part.sql + (" DESC" if part.descending else ""))
        if parts and not index.is_primary_key:
            index_name = quote(index.name.replace("sqlite_autoindex_", "_ftsync_unique_"))
            where = f" WHERE {index.where.sql}" if keeps_where and index.where.columns else ""
            yield f"CREATE INDEX {index_name} ON {name} ({', '.join(parts)}){where}"


def _index_children(schema: Schema, number: int, reference: Reference) -> str:
    """Return SQL for an index that finds a parent's children in the replica."""
    parent = schema.table(reference.parent)
    pairs = zip(reference.child_columns, reference.parent_columns, strict=True)
    columns = ", ".join(f"{quote(c)} COLLATE {parent.columns[p].collation}" for c, p in pairs)
    return f"CREATE INDEX _ftsync_children_{number} ON {quote(reference.child)} ({columns})"
