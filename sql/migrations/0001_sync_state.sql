-- The state that a shard's workers keep. It commits together with the index rows that it describes.
-- Times are Unix milliseconds. The columns `blind`, `blind_checked_at`, `layout` and `lane` keep
-- their released names, and the code calls them by the names given below.

CREATE TABLE meta (
    key TEXT PRIMARY KEY,
    value TEXT NOT NULL,
    updated_at INTEGER NOT NULL
);

CREATE TABLE sync_state (
    -- The last outbox row applied, and its token.
    watermark INTEGER NOT NULL DEFAULT 0,
    token INTEGER NOT NULL DEFAULT 0,
    -- The last stream entry applied, and whether any event has ever come with no outbox row.
    stream_cursor TEXT NOT NULL DEFAULT '0-0',
    direct_events INTEGER NOT NULL DEFAULT 0,
    -- The source's schema version and inode when the indexes were last planned.
    source_schema INTEGER,
    source_inode INTEGER,
    -- `polled_at`: when the source was last polled for commits. It is set only while polling is
    -- needed, because an index is unwatched (see `blind`) or the source has no watch list.
    blind_checked_at INTEGER,
    -- `catalog_version`: rises whenever running processes must load the generations again, as after
    -- any generation is created, activated, redefined or dropped.
    layout INTEGER NOT NULL DEFAULT 0
);
INSERT INTO sync_state DEFAULT VALUES;

-- An index has one live generation, and during a rebuild a second one beside it.
CREATE TABLE generations (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    live INTEGER NOT NULL,
    definition TEXT NOT NULL,
    fingerprint TEXT,
    scanned_at INTEGER,
    ready INTEGER NOT NULL DEFAULT 0,
    -- `unwatched`: 1 if writers do not report changes to everything that the query reads, so that
    -- any commit to the source needs a reconcile.
    blind INTEGER NOT NULL DEFAULT 0,
    entities INTEGER NOT NULL DEFAULT 0,
    UNIQUE (name, live)
);

-- Deferred keys. Each row has a chunk of them, as a MessagePack array. `since` is the commit time
-- of the change that they wait for.
CREATE TABLE pending (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    generation INTEGER NOT NULL REFERENCES generations ON DELETE CASCADE,
    -- `queue`: 'bulk' keys wait to be recomputed, and 'embed' keys wait for a vector.
    lane TEXT NOT NULL CHECK (lane IN ('bulk', 'embed')),
    since INTEGER NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    size INTEGER NOT NULL,
    digest BLOB NOT NULL,
    keys BLOB NOT NULL,
    UNIQUE (generation, lane, digest)
);
CREATE INDEX pending_in_order ON pending (lane, id);
CREATE INDEX pending_by_age ON pending (generation, since, size);

-- A backfill or reconcile under way. `since` is NULL if no committed change is waiting for it.
-- `next_cause` and `next_since` describe one more scan, requested after this one began.
CREATE TABLE scans (
    generation INTEGER PRIMARY KEY REFERENCES generations ON DELETE CASCADE,
    cause TEXT NOT NULL,
    since INTEGER,
    phase INTEGER NOT NULL DEFAULT 0,
    cursor BLOB,
    done INTEGER NOT NULL DEFAULT 0,
    total INTEGER,
    next_cause TEXT,
    next_since INTEGER
);

-- A failure: of an entity (generation and key), a whole index (generation alone) or an event.
CREATE TABLE failures (
    id INTEGER PRIMARY KEY,
    generation INTEGER REFERENCES generations ON DELETE CASCADE,
    key BLOB,  -- MessagePack
    event BLOB,
    error TEXT NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 1,
    failed_at INTEGER NOT NULL,
    retry_at INTEGER,
    UNIQUE (generation, key)
);
CREATE INDEX failures_to_retry ON failures (retry_at) WHERE retry_at IS NOT NULL;

-- Why an index's last rebuild was abandoned. The row stays until the next rebuild or `apply`.
CREATE TABLE abandoned (name TEXT PRIMARY KEY, reason TEXT NOT NULL) WITHOUT ROWID;

-- Commit times of events whose work was deferred, kept to measure their latency when it is done.
CREATE TABLE deferred_events (since INTEGER PRIMARY KEY, events INTEGER NOT NULL);

CREATE TABLE counters (
    name TEXT NOT NULL,
    labels TEXT NOT NULL,
    value NOT NULL,
    PRIMARY KEY (name, labels)
) WITHOUT ROWID;

-- The commit times of the oldest and newest changes that live indexes have accepted but not applied.
CREATE VIEW backlog_span (oldest, newest) AS
SELECT min(since), max(since) FROM (
    SELECT (SELECT min(since) FROM pending WHERE generation = g.id) AS since FROM generations g WHERE live
    UNION ALL
    SELECT (SELECT max(since) FROM pending WHERE generation = g.id) FROM generations g WHERE live
    UNION ALL
    SELECT since FROM scans JOIN generations g ON g.id = generation WHERE live
    UNION ALL
    SELECT next_since FROM scans JOIN generations g ON g.id = generation WHERE live
);

CREATE VIEW failure_count (failures) AS
SELECT count(*) FROM failures
WHERE generation IS NULL OR generation IN (SELECT id FROM generations WHERE live);
