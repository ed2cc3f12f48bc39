"""The D1 state file, which records the progress and the faults of a shard's session.

The file and its main table are named `link`, and a stage is stored as `hop`. `sql/d1/link.sql`
describes the columns.
"""

import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass, fields
from typing import Literal, get_args

from ftsync.storage import migrations
from ftsync.storage.connections import write_transaction
from ftsync.storage.permissions import create_private
from ftsync_producers.shared.config.project import Shard
from ftsync_producers.shared.sources.d1 import state_path
from ftsync_producers.shared.sqlite.database import has_table, open_existing
from ftsync_producers.shared.state import now_ms

Stage = Literal["pull", "compare", "publish"]
"""The values are stored, and are metric labels. "publish" is the stage that sends to D1."""
STAGES: tuple[Stage, ...] = get_args(Stage)

FIRST_RETRY_MS = 250
LAST_RETRY_MS = 30_000


@dataclass(frozen=True)
class Fault:
    error: str
    failures: int
    """How many times in a row the stage has failed."""
    failed_at: int

    @property
    def backoff_ms(self) -> int:
        return min(FIRST_RETRY_MS << min(self.failures - 1, 16), LAST_RETRY_MS)


@dataclass(frozen=True)
class SessionState:
    faults: dict[Stage, Fault]
    queries: str
    poll_ms: int
    heard_at: int
    stirred_at: int
    """When a poll last found new events or got no answer. A pull is due if this is after `heard_at`."""
    asked_at: int
    audited_at: int
    audit_rows: int
    scheduled_at: int
    outdated_at: int | None
    paced_to: int

    def failures(self, stage: Stage) -> int:
        return self.faults[stage].failures if stage in self.faults else 0

    def is_backing_off(self, stage: Stage) -> bool:
        """Whether a failed stage must wait before its retry.

        A wait that began since ends the back-off.
        """
        if not (fault := self.faults.get(stage)):
            return False
        return self.asked_at < fault.failed_at <= now_ms() < fault.failed_at + fault.backoff_ms


def connect(shard: Shard, *, create: bool = False) -> sqlite3.Connection:
    path = state_path(shard)
    if create:
        with suppress(FileExistsError):
            create_private(path, path.parent)
    db = open_existing(path, write=True)
    try:
        db.execute("PRAGMA synchronous = NORMAL")
        if create and not has_table(db, "link"):
            db.execute("PRAGMA journal_mode = WAL")
            with write_transaction(db):
                if not has_table(db, "link"):
                    migrations.run_script(db, "d1/link.sql")
                    update(db, heard_at=now_ms(), scheduled_at=now_ms())
    except BaseException:
        db.close()
        raise
    return db


def read(db: sqlite3.Connection) -> SessionState:
    columns = ", ".join(column.name for column in fields(SessionState)[1:])
    faults = {stage: Fault(*rest) for stage, *rest in db.execute("SELECT * FROM faults")}
    return SessionState(faults, *db.execute(f"SELECT {columns} FROM link").fetchone())


def update(db: sqlite3.Connection, **columns: int | str | None) -> None:
    db.execute(f"UPDATE link SET {', '.join(f'{name} = :{name}' for name in columns)}", columns)


def record_fault(db: sqlite3.Connection, stage: Stage, error: str) -> None:
    db.execute(
        "INSERT INTO faults VALUES (?1, ?2, 1, ?3) "
        "ON CONFLICT (hop) DO UPDATE SET error = ?2, failures = failures + 1, failed_at = ?3",
        (stage, error, now_ms()),
    )


def end_backoff(db: sqlite3.Connection) -> None:
    """Allow a retry at once, so that a command does not wait out the workers' long back-off."""
    db.execute("UPDATE faults SET failures = 1, failed_at = 0")


def clear_fault(db: sqlite3.Connection, stage: Stage) -> None:
    db.execute("DELETE FROM faults WHERE hop = ?", (stage,))


def ask(shard: Shard) -> None:
    """Ask the workers to audit D1 and pull from it now."""
    with closing(connect(shard, create=True)) as db:
        update(db, asked_at=now_ms())
