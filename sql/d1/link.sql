-- The D1 state file: the progress and faults of a shard's session with D1.
-- If the file is lost, it is made again, and only the counters are gone.
-- Times are Unix milliseconds.

CREATE TABLE link (
    -- The queries that `apply` wants the replica to serve, as JSON.
    queries TEXT NOT NULL DEFAULT '[]',
    poll_ms INTEGER NOT NULL DEFAULT 1000,
    -- Every event that was committed before this time has been read.
    heard_at INTEGER NOT NULL DEFAULT 0,
    -- When a poll last found new events, or got no answer.
    stirred_at INTEGER NOT NULL DEFAULT 0,
    -- When someone last began to wait for everything that D1 had committed.
    asked_at INTEGER NOT NULL DEFAULT 0,
    -- When D1's schema and the sender's token were last read, and how many rows the schema had.
    audited_at INTEGER NOT NULL DEFAULT 0,
    audit_rows INTEGER NOT NULL DEFAULT 0,
    -- When the reconcile schedule last requested a comparison of everything.
    scheduled_at INTEGER NOT NULL DEFAULT 0,
    -- Set while the replica is missing or does not fit D1's schema, until a staging replica replaces it.
    outdated_at INTEGER,
    -- Bulk work waits until this time, to stay within `bulk_rows_per_second`.
    paced_to INTEGER NOT NULL DEFAULT 0
);
INSERT INTO link DEFAULT VALUES;

-- The stages whose last step failed. `hop` is the stage, and `failures` counts failures in a row.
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
