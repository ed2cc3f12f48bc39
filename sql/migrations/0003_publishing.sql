-- What is still to be published to D1. Only the index file of a D1 shard has these tables.

CREATE TABLE publication (
    enabled INTEGER NOT NULL DEFAULT 0,
    -- D1 holds a token that every batch replaces. `token` is the last that is known to have landed,
    -- and `attempts` is a JSON array of those that have been sent since.
    token TEXT,
    attempts TEXT NOT NULL DEFAULT '[]',
    -- Whether D1's token has ever been read, and whether a batch has gone unanswered since it last was.
    matched INTEGER NOT NULL DEFAULT 0,
    in_doubt INTEGER NOT NULL DEFAULT 0
);
INSERT INTO publication DEFAULT VALUES;

-- An entity type that has rows in D1's search_projections.
CREATE TABLE published (
    name TEXT PRIMARY KEY,
    -- The generation that D1's rows were last compared with, or 0 while they are being withdrawn.
    generation INTEGER,
    -- When that comparison began. NULL once it is finished and all that it found has been sent.
    since INTEGER,
    cursor,
    compared INTEGER NOT NULL DEFAULT 0,
    covered INTEGER NOT NULL DEFAULT 0,
    -- The row that D1's _ftsync_indexes was last sent, as JSON.
    sent TEXT
) WITHOUT ROWID;

-- An entity whose projections in D1 may differ from the index's. Marking it again gives it a new id.
CREATE TABLE unpublished (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    entity_id NOT NULL,
    bulk INTEGER NOT NULL,
    since INTEGER NOT NULL,
    UNIQUE (name, entity_id)
);
CREATE INDEX unpublished_in_order ON unpublished (bulk, since);
