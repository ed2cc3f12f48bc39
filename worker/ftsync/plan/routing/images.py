"""The temporary tables that routes start from."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ftsync.plan.schema import Column, Table
from ftsync_producers.shared.sqlite.sqltext import quote


@dataclass(frozen=True)
class ImageTable:
    """A temporary table for the join values in the before and after images of changed rows.

    Its columns have the affinities and collations of the real columns, so SQLite compares the
    values as the query does.
    """

    name: str
    create: str
    stored: tuple[Column, ...]
    """The columns to insert. The table computes any VIRTUAL generated columns from these."""

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.stored)


def make_image_table(columns: Sequence[Column], table: Table | None = None) -> ImageTable:
    stored = [column for column in columns if column.formula is None]
    computed = []
    if table:
        # A row does not store a VIRTUAL column, so the event carries that column's inputs instead.
        virtual = {column.name for column in columns if column.formula is not None}
        inputs = [table.columns[name] for name in sorted(table.with_inputs(virtual))]
        stored += [column for column in inputs if column.formula is None and column not in stored]
        computed = [column for column in inputs if column.formula is not None]
    definitions = ", ".join(
        f"{quote(c.name)} {c.affinity}"
        + (f" COLLATE {c.collation}" if c.collation in ("NOCASE", "RTRIM") else "")
        + (f" AS ({c.formula}\n)" if c.formula else "")
        for c in stored + computed
    )
    name = f"temp._ftsync_{hashlib.sha256(definitions.encode()).hexdigest()[:16]}"
    create = f"CREATE TABLE IF NOT EXISTS {name} ({definitions})"
    return ImageTable(name, create, tuple(stored))
