"""How `wait` tells that the workers have caught up with a source that has `capture = "wal"`."""

from ftsync_producers.shared.sqlite.file_stats import FileStats
from ftsync_producers.shared.sqlite.source import SourceConnection
from ftsync_producers.shared.state import SyncState


class WalProgress:
    """The state of one wait on one shard."""

    def __init__(self) -> None:
        self._first_turn: int | None = None
        self._seen_by_turn: int | None = None
        """The first turn known to include every commit that was made before the wait began."""

    def has_seen(self, state: SyncState, source: SourceConnection) -> bool:
        """Whether all commits made before the first call have been seen, and audited if necessary."""
        if (position := state.wal) is None:
            return True
        if self._first_turn is None or position.turn < self._first_turn:  # a new index file
            self._first_turn, self._seen_by_turn = position.turn, None
        if self._seen_by_turn is None:
            # Require two new turns, since the first may have begun before `wait` was called.
            began_later = position.turn > self._first_turn + 1 and not position.stat_is_stale
            header, stat = source.wal_index.header(), FileStats.of(source.path).main
            if not (began_later or position.is_current(header, stat)):
                return False
            self._seen_by_turn = position.turn
        return not position.owes_audit or position.audit_needed_turn > self._seen_by_turn
