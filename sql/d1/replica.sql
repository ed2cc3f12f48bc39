-- How far a replica has followed D1. These tables commit together with the rows that they describe.
-- Times are Unix milliseconds by this host's clock, and `since` is when the change was committed.

CREATE TABLE _ftsync_replica (
    format INTEGER NOT NULL DEFAULT 1,
    -- The replica's schema, as JSON.
    shape TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    -- A digest of D1's schema as it was last read, and "table" or "view" for each of its names.
    schema TEXT NOT NULL,
    kinds TEXT NOT NULL,
    -- The last row of D1's outbox that has been read.
    watermark INTEGER NOT NULL DEFAULT 0,
    watermark_token INTEGER NOT NULL DEFAULT 0,
    -- The outbox's newest row at the last read of D1. If this row disappears, D1 was restored.
    seen INTEGER NOT NULL DEFAULT 0,
    seen_token INTEGER NOT NULL DEFAULT 0,
    -- The id of the outbox's oldest row after the last trim.
    trimmed INTEGER NOT NULL DEFAULT 0
);

-- The queue of rows to fetch. If `via` is -1, `key` is a primary key of the table `name`. Otherwise
-- `via` is the position of a foreign key, and `key` has the values of a parent whose children are sought.
CREATE TABLE _ftsync_lookups (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    via INTEGER NOT NULL,
    key BLOB NOT NULL,  -- MessagePack
    -- Follow cascades through this many foreign keys, even if the row looks unchanged.
    reach INTEGER NOT NULL,
    -- 1 if an event named the row.
    named INTEGER NOT NULL,
    since INTEGER NOT NULL,
    UNIQUE (name, via, key)
);
CREATE INDEX _ftsync_lookups_by_age ON _ftsync_lookups (since);

-- The tables to compare with D1. If `again` is set, another pass follows, with that as its `since`.
CREATE TABLE _ftsync_compares (
    name TEXT PRIMARY KEY,
    since INTEGER NOT NULL,
    -- The reason. 1: a change is known to be waiting, which counts as lag. 0: a deferred comparison.
    -- -1: only the schedule asked, so any difference is drift.
    lags INTEGER NOT NULL,
    cursor BLOB,
    again INTEGER,
    -- A comparison that has failed goes behind the others.
    failed_at INTEGER NOT NULL DEFAULT 0
);

-- Deferred comparisons: a table in which a change may have been missed, and when to compare it.
CREATE TABLE _ftsync_doubts (name TEXT PRIMARY KEY, since INTEGER NOT NULL, due_at INTEGER NOT NULL);
