-- How a shard's traffic with D1 is going. Nothing is lost with this file but the counts.
-- Times are Unix milliseconds.

CREATE TABLE link (
    -- The queries that `apply` wants the replica to serve, as JSON.
    queries TEXT NOT NULL DEFAULT '[]',
    poll_ms INTEGER NOT NULL DEFAULT 1000,
    -- Every event that was committed before this has been taken in.
    heard_at INTEGER NOT NULL DEFAULT 0,
    -- A poll found news, or got no answer.
    stirred_at INTEGER NOT NULL DEFAULT 0,
    -- Someone began to wait for all that was committed before this.
    asked_at INTEGER NOT NULL DEFAULT 0,
    -- When D1's schema and its publishing token were last read, and how many rows that took.
    audited_at INTEGER NOT NULL DEFAULT 0,
    audit_rows INTEGER NOT NULL DEFAULT 0,
    scheduled_at INTEGER NOT NULL DEFAULT 0,
    -- Set while the replica is missing or does not fit D1's schema, until a new one takes its place.
    outdated_at INTEGER,
    -- Bulk work keeps to its rate by waiting until this.
    paced_to INTEGER NOT NULL DEFAULT 0
);
INSERT INTO link DEFAULT VALUES;

CREATE TABLE faults (
    hop TEXT PRIMARY KEY,
    error TEXT NOT NULL,
    failures INTEGER NOT NULL,
    failed_at INTEGER NOT NULL
);

CREATE TABLE counters (
    name TEXT NOT NULL,
    labels TEXT NOT NULL,
    value NOT NULL,
    PRIMARY KEY (name, labels)
) WITHOUT ROWID;
