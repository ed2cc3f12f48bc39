"""The token that orders the batches sent to D1.

Each batch begins by replacing D1's token with a new one, and the whole batch fails if D1's token is
not the expected one. A batch that arrives late or twice therefore changes nothing, and a restore is
noticed.
"""

import secrets
import sqlite3

import orjson

from ftsync.sources.d1.client import tables
from ftsync.sources.d1.client.gateway import Statement
from ftsync.sources.d1.client.values import parameter

# How many unanswered tokens are remembered. If an older batch still commits, it looks like a restore,
# which only costs a comparison.
MAX_ATTEMPTS = 32

READ = Statement(f"SELECT token FROM {tables.PUBLISHER}")

# On a mismatch the subquery is NULL, which the column refuses.
_SWAP = f"""
    INSERT INTO {tables.PUBLISHER} VALUES (1, (SELECT ?1 WHERE ({READ.sql}) IS ?2))
    ON CONFLICT (id) DO UPDATE SET token = excluded.token"""


def is_matched(db: sqlite3.Connection) -> bool:
    """Whether D1's token has ever been read."""
    return bool(db.execute("SELECT matched FROM publication").fetchone()[0])


def is_settled(db: sqlite3.Connection) -> bool:
    """Whether we know which batch token D1 has. If not, it must be read before anything is sent."""
    return bool(db.execute("SELECT matched AND NOT in_doubt FROM publication").fetchone()[0])


def is_own(db: sqlite3.Connection, in_d1: str | None) -> bool:
    """Whether D1's token is the last one confirmed, or one that was sent since."""
    token, attempts = db.execute("SELECT token, attempts FROM publication").fetchone()
    return is_matched(db) and in_d1 in (token, *orjson.loads(attempts))


def attempt(db: sqlite3.Connection) -> tuple[str, Statement]:
    """Save the next token, and return it with the statement that must begin its batch."""
    token, attempts = db.execute("SELECT token, attempts FROM publication").fetchone()
    next_token = secrets.token_hex(16)
    recent = [*orjson.loads(attempts), next_token][-MAX_ATTEMPTS:]
    db.execute("UPDATE publication SET attempts = ?, in_doubt = 1", (parameter(recent),))
    return next_token, Statement(_SWAP, (next_token, token))


def note(db: sqlite3.Connection, in_d1: str | None) -> None:
    """Record D1's token. While it is unchanged, keep the attempts, since one may still commit."""
    db.execute(
        "UPDATE publication "
        "SET attempts = iif(token IS ?1, attempts, '[]'), token = ?1, matched = 1, in_doubt = 0",
        (in_d1,),
    )


def note_rollback(db: sqlite3.Connection) -> None:
    """Record that the last batch passed the token check and was rolled back, so the token is known."""
    db.execute("UPDATE publication SET in_doubt = 0")
