"""Classifying an SQL statement, by its first words, to decide what capture must do around it."""

from enum import Enum, auto
from functools import lru_cache

from ftsync_producers.shared.sqlite.sqltext import tokens

# Longer statements are not cached. They usually have their values inline, and rarely run twice.
MAX_CACHED_LENGTH = 4096


class Effect(Enum):
    OTHER = auto()
    WRITE = auto()
    """INSERT, UPDATE, DELETE or REPLACE. Python's implicit BEGIN applies only to these."""
    UNNOTICED_WRITE = auto()
    """A write with no implicit BEGIN, because it starts with WITH or a semicolon, or is in a script."""
    SCHEMA = auto()
    BOUNDARY = auto()
    """A statement that the outbox must be written before: a commit, a savepoint, or `PRAGMA
    query_only`, which may forbid writing the outbox later.
    """
    ROLLBACK = auto()
    ATTACH = auto()


_WRITES = ("INSERT", "UPDATE", "DELETE", "REPLACE")
_EFFECTS = {
    **dict.fromkeys(_WRITES, Effect.WRITE),
    **dict.fromkeys(("CREATE", "ALTER", "DROP"), Effect.SCHEMA),
    **dict.fromkeys(("COMMIT", "END", "RELEASE", "SAVEPOINT"), Effect.BOUNDARY),
    **dict.fromkeys(("ATTACH", "DETACH"), Effect.ATTACH),
    "ROLLBACK": Effect.ROLLBACK,
}


def classify(sql: object) -> Effect:
    if not isinstance(sql, str):
        return Effect.OTHER
    return _classify(sql) if len(sql) <= MAX_CACHED_LENGTH else _classify.__wrapped__(sql)


@lru_cache(maxsize=1024)
def _classify(sql: str) -> Effect:
    words = (token[0].upper() for token in tokens(sql))
    first = next(words, "")
    if first == ";":
        effect = _classify.__wrapped__(sql[sql.index(";") + 1 :].lstrip("; \t\r\n"))
        return Effect.UNNOTICED_WRITE if effect is Effect.WRITE else effect
    if first == "CREATE" and next(words, "") in ("TEMP", "TEMPORARY"):
        return Effect.OTHER
    if first == "PRAGMA" and "query_only" in sql.lower():
        return Effect.BOUNDARY
    if first != "WITH":
        return _EFFECTS.get(first, Effect.OTHER)
    # The main verb is the first word after the last common table expression.
    depth, previous = 0, ""
    for word in words:
        if depth == 0 and previous == ")" and word not in (",", "AS"):
            return Effect.UNNOTICED_WRITE if word in _WRITES else Effect.OTHER
        depth, previous = depth + (word == "(") - (word == ")"), word
    return Effect.OTHER
