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
    """Maps the folded name of each table and view in D1 to "table" or "view"."""
    digest: str
    """A hash of the user's own objects, which leaves out ftsync's tables."""
    triggers: dict[str, str]
    """Each trigger's SQL, by name. Triggers are not created in the local database."""
    skipped: dict[str, str]
    """The objects that this host's SQLite could not create, with the reason for each."""

    def close(self) -> None:
        self.schema.db.close()


def load(objects: Sequence[Sequence[str]]) -> RemoteSchema:
    """Rebuild the schema from the result rows of `READ`. The caller must close the result."""
    visible = [row for row in objects if not fold_name(row[2]).startswith(_INTERNAL)]
    db, skipped = sqlite3.connect(":memory:", isolation_level=None), {}
    in_order = (row for object_type in _ORDER for row in visible if row[0] == object_type)
    for object_type, name, _, sql in in_order:
        if [token[0].upper() for token in islice(tokens(sql), 1)] != ["CREATE"]:
            continue
        try:
            db.execute(sql)
        except sqlite3.Error as error:
            if "already exists" not in str(error):  # a virtual table creates its helper tables
                skipped[name] = f"the {object_type} {name}: {error}"
    user_sql = sorted(row[3] for row in visible if not fold_name(row[2]).startswith(_OURS))
    return RemoteSchema(
        Schema(db),
        {fold_name(row[1]): row[0] for row in objects if row[0] in ("table", "view")},
        hashlib.sha256("\0".join(user_sql).encode()).hexdigest(),
        {row[1]: row[3] for row in visible if row[0] == "trigger"},
        skipped,
    )
