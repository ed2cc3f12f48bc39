-- What capture from the WAL remembers of a source's tables. A file gets this only when that is turned on.
-- How far the WAL has been followed is under the key 'wal' in `meta`.

-- One for each table and set of columns that some index reads.
CREATE TABLE shadows (
    id INTEGER PRIMARY KEY,
    -- A hash of the table's CREATE text and of those columns, which give its bytes their meaning.
    signature BLOB NOT NULL UNIQUE,
    root INTEGER NOT NULL DEFAULT 0,
    pages INTEGER NOT NULL DEFAULT 0,
    bytes INTEGER NOT NULL DEFAULT 0,
    -- Set while a page of the table cannot be understood: when that was last found.
    failed_at INTEGER
);

CREATE TABLE shadow_pages (
    id INTEGER PRIMARY KEY,  -- the shadow's id << 32 | the page's number
    parent INTEGER NOT NULL,  -- 0 for the root
    overflow INTEGER NOT NULL,
    -- NULL for a page that is known to be in the table, and has yet to be read.
    hash INTEGER,
    children BLOB,  -- MessagePack: page numbers, negated for overflow pages
    rows BLOB  -- MessagePack: a hash of each row, and each row's link values
);
CREATE INDEX shadow_pages_unread ON shadow_pages (id) WHERE hash IS NULL;
