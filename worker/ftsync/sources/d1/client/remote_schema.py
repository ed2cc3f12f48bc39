"""D1's schema, rebuilt in an empty local database so that queries can be planned against it."""

import hashlib
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from ftsync.plan.schema import Schema
from ftsync.sources.d1.client.gateway import Statement
from ftsync_producers.shared.sqlite.sqltext import fold_name, tokens

READ = Statement("SELECT type, name, tbl_name, sql FROM sqlite_master WHERE sql NOT NULL")

_INTERNAL = ("_cf_", "sqlite_")
_OURS = ("_ftsync_", "search_projections")
_ORDER = ("table", "view", "index")


@dataclass(frozen=True)
class RemoteSchema:
    schema: Schema
    object_types: dict[str, str]
    """By folded name: "table" or "view", for all that D1 has."""
    digest: str
    """Changes with the user's own part of the schema."""
    triggers: dict[str, str]
    """The SQL of each, by name. They are never made here."""
    skipped: dict[str, str]
    """What this host's SQLite could not make, and why."""

    def close(self) -> None:
        self.schema.db.close()


def load(objects: Sequence[Sequence[str]]) -> RemoteSchema:
    """`objects` are the rows of `READ`."""
    users = [row for row in objects if not fold_name(row[2]).startswith(_INTERNAL)]
    db, skipped = sqlite3.connect(":memory:", isolation_level=None), {}
    for kind, name, _, sql in sorted(
        (row for row in users if row[0] in _ORDER), key=lambda row: _ORDER.index(row[0])
    ):
        if [token[0].upper() for token in islice(tokens(sql), 1)] != ["CREATE"]:
            continue
        try:
            db.execute(sql)
        except sqlite3.Error as error:
            if "already exists" not in str(error):  # as a virtual table's own tables do
                skipped[name] = f"the {kind} {name}: {error}"
    described = sorted(row[3] for row in users if not fold_name(row[2]).startswith(_OURS))
    return RemoteSchema(
        Schema(db),
        {fold_name(row[1]): row[0] for row in objects if row[0] in ("table", "view")},
        hashlib.sha256("\0".join(described).encode()).hexdigest(),
        {row[1]: row[3] for row in users if row[0] == "trigger"},
        skipped,
    )
