-- The state of sending projections to D1. Only the index file of a D1 shard has these tables.

CREATE TABLE publication (
    enabled INTEGER NOT NULL DEFAULT 0,
    -- D1 stores a token that every batch replaces. `token` is the last one known to be committed,
    -- and `attempts` is a JSON array of the tokens that have been sent since.
    token TEXT,
    attempts TEXT NOT NULL DEFAULT '[]',
    -- `matched` is 1 once D1's token has been read. `in_doubt` is 1 while a batch's outcome is unknown.
    matched INTEGER NOT NULL DEFAULT 0,
    in_doubt INTEGER NOT NULL DEFAULT 0
);
INSERT INTO publication DEFAULT VALUES;

-- An entity type that has rows in D1's search_projections.
CREATE TABLE published (
    name TEXT PRIMARY KEY,
    -- The generation that D1's rows were last compared with, or 0 while they are being deleted.
    generation INTEGER,
    -- When that comparison began. NULL once it is finished and every difference has been sent.
    since INTEGER,
    -- The last entity id compared, and whether the comparison has reached the end.
    cursor,
    compared INTEGER NOT NULL DEFAULT 0,
    -- 1 if D1's rows are complete, so that the edge may search them.
    covered INTEGER NOT NULL DEFAULT 0,
    -- The row that was last sent to D1's _ftsync_indexes, as JSON.
    sent TEXT
) WITHOUT ROWID;

-- The queue of entities whose projections in D1 may differ from the index's.
-- Queuing an entity again gives its row a new id.
CREATE TABLE unpublished (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    entity_id NOT NULL,
    bulk INTEGER NOT NULL,
    since INTEGER NOT NULL,
    UNIQUE (name, entity_id)
);
CREATE INDEX unpublished_in_order ON unpublished (bulk, since);
