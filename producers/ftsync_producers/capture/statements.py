"""What a statement means for capture, from its first words."""

from enum import Enum, auto
from functools import lru_cache

from ftsync_producers.shared.sqlite.sqltext import tokens

# Statements with their values written in can be huge, and are rarely seen twice.
MAX_CACHED_LENGTH = 4096


class Kind(Enum):
    OTHER = auto()
    WRITE = auto()
    """INSERT, UPDATE, DELETE or REPLACE: what Python opens a transaction for."""
    UNNOTICED_WRITE = auto()
    """The same after WITH, which Python takes for a read."""
    SCHEMA = auto()
    BOUNDARY = auto()
    """Commits, marks a point to roll back to, or may forbid writing the outbox later."""
    ROLLBACK = auto()
    ATTACH = auto()


_WRITES = ("INSERT", "UPDATE", "DELETE", "REPLACE")
_KINDS = {
    **dict.fromkeys(_WRITES, Kind.WRITE),
    **dict.fromkeys(("CREATE", "ALTER", "DROP"), Kind.SCHEMA),
    **dict.fromkeys(("COMMIT", "END", "RELEASE", "SAVEPOINT"), Kind.BOUNDARY),
    **dict.fromkeys(("ATTACH", "DETACH"), Kind.ATTACH),
    "ROLLBACK": Kind.ROLLBACK,
}


def classify(sql: object) -> Kind:
    if not isinstance(sql, str):
        return Kind.OTHER
    return _classify(sql) if len(sql) <= MAX_CACHED_LENGTH else _classify.__wrapped__(sql)


@lru_cache(maxsize=1024)
def _classify(sql: str) -> Kind:
    words = (token[0].upper() for token in tokens(sql))
    first = next(words, "")
    if first == ";":
        kind = _classify.__wrapped__(sql[sql.index(";") + 1 :].lstrip("; \t\r\n"))
        return Kind.UNNOTICED_WRITE if kind is Kind.WRITE else kind
    if first == "CREATE" and next(words, "") in ("TEMP", "TEMPORARY"):
        return Kind.OTHER
    if first == "PRAGMA" and "query_only" in sql.lower():
        return Kind.BOUNDARY
    if first != "WITH":
        return _KINDS.get(first, Kind.OTHER)
    depth, previous = 0, ""
    for word in words:
        if depth == 0 and previous == ")" and word not in (",", "AS"):
            return Kind.UNNOTICED_WRITE if word in _WRITES else Kind.OTHER
        depth, previous = depth + (word == "(") - (word == ")"), word
    return Kind.OTHER
