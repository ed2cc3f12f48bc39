"""Detects a restore of D1, by checking with every read that the last outbox row seen is still there."""

import logging
from collections.abc import Sequence
from typing import Any

from ftsync.sources.d1.client.gateway import D1Error, Statement
from ftsync.sources.d1.replica.database import History, Replica
from ftsync_producers.shared.changes import outbox
from ftsync_producers.shared.changes.outbox import Position

log = logging.getLogger("ftsync.d1")

HEAD = Statement(f"SELECT id, CAST(token AS TEXT) FROM {outbox.TABLE} ORDER BY id DESC LIMIT 1")
CONTAINS = f"SELECT 1 FROM {outbox.TABLE} WHERE id = ? AND token = CAST(? AS INTEGER)"


def position(row: Sequence[Any]) -> Position:
    return Position(int(row[0]), int(row[1]))


def bound(at: Position) -> tuple[int, str]:
    """Return the parameters for `CONTAINS`. The token goes as text, which JavaScript cannot round."""
    return at.id, str(at.token)


def checks(history: History) -> list[Statement]:
    """Return the two statements that must begin every batch which reads rows."""
    return [Statement(CONTAINS, bound(history.seen)), HEAD]


def follow(replica: Replica, history: History, rows: Sequence[Any], since: int, where: str) -> bool:
    """Update `history` from the results of `checks`, and return whether D1's history is unbroken.

    If it is broken, every table is queued for comparison.
    """
    is_unbroken, heads = rows[:2]
    if not heads:
        raise D1Error(f"{where}: {outbox.TABLE} has been emptied.")
    if not is_unbroken:
        if history.seen.id:
            log.warning("%s was restored, or its outbox was reset. Comparing everything.", where)
        history.watermark, history.trimmed = position(heads[0]), 0
        replica.compare(replica.schema.tables, since)
    history.seen = position(heads[0])
    return bool(is_unbroken)
