"""What is waiting at each hop of a D1 shard, read from its files."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass

from ftsync.indexfile import counters
from ftsync.sources.d1 import state_file
from ftsync.sources.d1.state_file import LinkState
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sqlite.database import has_table, open_existing
from ftsync_producers.shared.state import now_ms

# A poll may be this late before the silence counts as lag.
GRACE_MS = 3000


@dataclass(frozen=True)
class Inbound:
    """From D1 to the replica."""

    link: LinkState
    counts: counters.Counts
    events: int = 0
    rows: int = 0
    tables: int = 0
    oldest: int | None = None

    @property
    def since(self) -> int | None:
        """When the oldest change that the replica lacks was committed, or may have been."""
        link = self.link
        is_silent = now_ms() - link.heard_at > link.poll_ms + GRACE_MS
        has_news = self.events or link.stirred_at > link.heard_at or "pull" in link.faults
        unheard = link.heard_at if is_silent or has_news else None
        return min(filter(None, (self.oldest, link.outdated_at, unheard)), default=None)


@dataclass(frozen=True)
class Outbound:
    """From the index file to D1."""

    entities: int = 0
    since: int | None = None


def inbound(shard: Shard) -> Inbound:
    # The link file comes first: an event is in the replica's backlog before it counts as heard.
    with closing(state_file.open_link(shard)) as db:
        link, counts = state_file.read(db), counters.read(db)
    if not shard.source.exists():
        return Inbound(link, counts)
    with closing(open_existing(shard.source)) as replica:
        waiting = replica.execute(
            """SELECT seen - watermark, (SELECT count(*) FROM _ftsync_lookups),
                      (SELECT count(*) FROM _ftsync_compares),
                      (SELECT min(since) FROM (SELECT min(since) AS since FROM _ftsync_lookups
                                               UNION ALL SELECT since FROM _ftsync_compares WHERE lags > 0))
               FROM _ftsync_replica"""
        ).fetchone()
    return Inbound(link, counts, *waiting)


def outbound(index: sqlite3.Connection) -> Outbound:
    if not has_table(index, "publication"):
        return Outbound()
    return Outbound(
        *index.execute(
            """SELECT (SELECT count(*) FROM unpublished), min(since) FROM (
                   SELECT min(since) AS since FROM unpublished WHERE bulk = 0
                   UNION ALL SELECT min(since) FROM unpublished WHERE bulk = 1
                   UNION ALL SELECT since FROM published)"""
        ).fetchone()
    )
