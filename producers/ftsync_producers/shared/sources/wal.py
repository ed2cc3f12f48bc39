"""Whether the workers have seen the commits that a WAL had when a wait began."""

from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.state import SyncState


class WalProgress:
    def __init__(self) -> None:
        self._first_turn: int | None = None
        self._seen_by_turn: int | None = None

    def has_seen(self, state: SyncState, source: SourceConnection) -> bool:
        if (position := state.wal) is None:
            return True
        if self._first_turn is None or position.turn < self._first_turn:  # a new index file
            self._first_turn, self._seen_by_turn = position.turn, None
        if self._seen_by_turn is None:
            # Require two new turns, since the first may have begun before `wait` was called.
            began_later = position.turn > self._first_turn + 1 and not position.stamp_is_stale
            header, stamp = source.wal_index.header(), FileStats.of(source.path).main
            if not (began_later or position.is_current(header, stamp)):
                return False
            self._seen_by_turn = position.turn
        return not position.owes_audit or position.doubted_turn > self._seen_by_turn
