"""The token that orders the batches published to D1.

Each batch begins by swapping D1's token for a new one, and fails whole if it finds another than it
expects. So a batch that arrives late or twice changes nothing, and a restore is noticed.
"""

import secrets
import sqlite3

import orjson

from ftsync.sources.d1.client import tables
from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.values import parameter

# A batch that lands after this many later attempts costs a comparison, and no more.
MAX_ATTEMPTS = 32

READ = Statement(f"SELECT token FROM {tables.PUBLISHER}")

# On a mismatch the subquery is NULL, which the column refuses.
_SWAP = f"""
    INSERT INTO {tables.PUBLISHER} VALUES (1, (SELECT ?1 WHERE ({READ.sql}) IS ?2))
    ON CONFLICT (id) DO UPDATE SET token = excluded.token"""


def is_matched(db: sqlite3.Connection) -> bool:
    return bool(db.execute("SELECT matched FROM publication").fetchone()[0])


def is_settled(db: sqlite3.Connection) -> bool:
    """Whether D1's token is known. If not, it has to be read back before anything is sent."""
    return bool(db.execute("SELECT matched AND NOT in_doubt FROM publication").fetchone()[0])


def is_own(db: sqlite3.Connection, found: str | None) -> bool:
    token, attempts = db.execute("SELECT token, attempts FROM publication").fetchone()
    return is_matched(db) and found in (token, *orjson.loads(attempts))


def attempt(db: sqlite3.Connection) -> tuple[str, Statement]:
    """Save the next token, and return it with the statement that must begin its batch."""
    token, attempts = db.execute("SELECT token, attempts FROM publication").fetchone()
    following = secrets.token_hex(16)
    listed = [*orjson.loads(attempts), following][-MAX_ATTEMPTS:]
    db.execute("UPDATE publication SET attempts = ?, in_doubt = 1", (parameter(listed),))
    return following, Statement(_SWAP, (following, token))


def note(db: sqlite3.Connection, found: str | None) -> None:
    """D1 has this token. While it has the old one, an earlier attempt may still land."""
    db.execute(
        "UPDATE publication "
        "SET attempts = iif(token IS ?1, attempts, '[]'), token = ?1, matched = 1, in_doubt = 0",
        (found,),
    )


def note_rollback(db: sqlite3.Connection) -> None:
    """The last attempt got past the swap and was then rolled back, so D1 still has the old token."""
    db.execute("UPDATE publication SET in_doubt = 0")
