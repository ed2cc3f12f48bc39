-- Shadows: what capture from the WAL remembers of a source's tables. An index file gets these tables only
-- when that capture is turned on. The position reached in the WAL is stored in `meta`, under the key 'wal'.

-- One row for each table and set of columns that some index reads.
CREATE TABLE shadows (
    id INTEGER PRIMARY KEY,
    -- A hash of the table's CREATE statement and the watched columns. If either changes, the stored
    -- hashes and join values mean something else, so a new shadow is built.
    signature BLOB NOT NULL UNIQUE,
    root INTEGER NOT NULL DEFAULT 0,
    pages INTEGER NOT NULL DEFAULT 0,
    bytes INTEGER NOT NULL DEFAULT 0,
    -- When building the shadow last failed on an unreadable page. NULL once it is started again.
    failed_at INTEGER
);

CREATE TABLE shadow_pages (
    id INTEGER PRIMARY KEY,  -- the shadow's id << 32 | the page's number
    parent INTEGER NOT NULL,  -- 0 for the root
    overflow INTEGER NOT NULL,
    -- NULL for a page that is known to be in the table, and has yet to be read.
    hash INTEGER,
    children BLOB,  -- MessagePack: page numbers, negated for overflow pages
    rows BLOB  -- MessagePack: a hash of each row, and each row's join values
);
CREATE INDEX shadow_pages_unread ON shadow_pages (id) WHERE hash IS NULL;
