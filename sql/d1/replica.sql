-- How far a replica has followed D1. All of this commits together with the rows that it describes.
-- Times are Unix milliseconds by this host's clock, and `since` is when the change was committed.

CREATE TABLE _ftsync_replica (
    format INTEGER NOT NULL DEFAULT 1,
    shape TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    -- A digest of D1's schema as it was last read, and "table" or "view" for each of its names.
    schema TEXT NOT NULL,
    kinds TEXT NOT NULL,
    -- The last row of D1's outbox that has been taken in.
    watermark INTEGER NOT NULL DEFAULT 0,
    watermark_token INTEGER NOT NULL DEFAULT 0,
    -- Its newest row when anything was last read. A restore to before that must be noticed.
    seen INTEGER NOT NULL DEFAULT 0,
    seen_token INTEGER NOT NULL DEFAULT 0,
    -- Its oldest row, as far as is known.
    trimmed INTEGER NOT NULL DEFAULT 0
);

-- A row to fetch by its primary key or, where `via` numbers a foreign key, a parent's children to find.
CREATE TABLE _ftsync_lookups (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    via INTEGER NOT NULL,
    key BLOB NOT NULL,  -- MessagePack
    -- Above 0, the row may have cascaded even if it looks the same, through this many foreign keys.
    reach INTEGER NOT NULL,
    named INTEGER NOT NULL,
    since INTEGER NOT NULL,
    UNIQUE (name, via, key)
);
CREATE INDEX _ftsync_lookups_by_age ON _ftsync_lookups (since);

-- A table that is being compared with D1. `again` is the `since` of one more pass.
CREATE TABLE _ftsync_compares (
    name TEXT PRIMARY KEY,
    since INTEGER NOT NULL,
    -- 1 where a change is known to be waiting for it, so that it counts as lag. 0 to settle a doubt.
    -- -1 where only the schedule asked for it, so that what it finds is drift.
    lags INTEGER NOT NULL,
    cursor BLOB,
    again INTEGER,
    -- One that has failed goes behind the others.
    failed_at INTEGER NOT NULL DEFAULT 0
);

-- A table in which a change may have been missed, and when it is to be compared at the latest.
CREATE TABLE _ftsync_doubts (name TEXT PRIMARY KEY, since INTEGER NOT NULL, due_at INTEGER NOT NULL);
